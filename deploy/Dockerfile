# Every agent's image. Build it from the top of the source tree.
ARG BASE=python:3.11-slim-bookworm

# The dependencies have a layer of their own, which a change to the code does not rebuild.
FROM ${BASE} AS dependencies
WORKDIR /source
COPY pyproject.toml constraints.txt ./
RUN export PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_CONSTRAINT=constraints.txt \
 && python -c 'import sys, tomllib; project = tomllib.load(sys.stdin.buffer)["project"]; \
print(*project["dependencies"], sep="\n")' <pyproject.toml >requirements.txt \
 && python -m venv /tools \
 && /tools/bin/pip install -q hatchling \
 && python -m venv --without-pip /opt/flowprice \
 && /tools/bin/pip --python /opt/flowprice/bin/python install -q --no-compile -r requirements.txt \
 && find /opt/flowprice -type d -name tests -prune -exec rm -r {} + \
 && python -m compileall -q -j 0 /opt/flowprice/lib

FROM dependencies AS package
COPY . .
RUN touch README.md \
 && /tools/bin/pip install -q --no-index --no-deps --no-build-isolation --target /package . \
 && sed -i '1c #!/opt/flowprice/bin/python' /package/bin/flowprice

FROM ${BASE}
# A new volume takes the owner of the folder that it covers.
RUN useradd --uid 10001 --user-group --no-create-home flowprice \
 && install -d -o flowprice -g flowprice /login /state /out
COPY --from=dependencies /opt/flowprice /opt/flowprice
COPY --from=package /package /opt/package
ENV PATH=/opt/package/bin:/opt/flowprice/bin:$PATH PYTHONPATH=/opt/package PYTHONUNBUFFERED=1
USER 10001:10001
HEALTHCHECK --interval=5s --timeout=5s --start-period=2m CMD ["test", "-e", "/tmp/ready"]
ENTRYPOINT ["python", "-m", "flowprice.deploy.entry"]
