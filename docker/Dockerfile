# A base that has DOLFINx, such as dolfinx/dolfinx:v0.11.0 for ARM, is used as it is. Any other
# Debian or Ubuntu base gets the binary wheel, which exists for x86-64 only.
ARG BASE=docker.io/library/debian:trixie-slim
FROM ${BASE}

ENV PATH=/opt/venv/bin:$PATH XDG_CACHE_HOME=/var/cache/fpcontrol
COPY . /opt/fpcontrol
RUN /opt/fpcontrol/docker/install

WORKDIR /output
ENTRYPOINT ["/opt/fpcontrol/docker/run-demo"]
