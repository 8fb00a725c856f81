# A cluster's Mosquitto. Build it from this folder.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE}
COPY mosquitto.conf start.sh health.sh certify.sh /opt/broker/
# A new volume takes the owner of the folder that it covers. So that the broker needs no root, the
# folders for the logins of the largest cluster are made here.
RUN apt-get update -qq \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
      mosquitto openssl >/dev/null \
 && rm -rf /var/lib/apt/lists/* /var/cache/apt/* \
 && chmod -R a+rX /opt/broker \
 && useradd --uid 10001 --user-group --no-create-home flowprice \
 && install -d -o flowprice -g flowprice /tls $(seq -f /logins/%g 520)
USER 10001:10001
HEALTHCHECK --interval=10s --timeout=10s --start-period=1m CMD ["bash", "/opt/broker/health.sh"]
ENTRYPOINT ["bash", "/opt/broker/start.sh"]
