# The example's HAProxy.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE}
# A new volume takes the owner of the folder that it covers. The user is that of flowprice's image.
RUN apt-get update -qq \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
      haproxy >/dev/null \
 && rm -rf /var/lib/apt/lists/* /var/cache/apt/* \
 && install -d -o 10001 -g 10001 /run/haproxy
USER 10001:10001
ENTRYPOINT ["haproxy", "-W", "-db"]
