# A base that has DOLFINx, such as dolfinx/dolfinx:v0.11.0, is used as it is. One with micromamba,
# mamba or conda gets conda-forge's, on x86-64 and ARM alike. Any other Debian or Ubuntu base gets
# the binary wheel, which exists for x86-64 only.
ARG BASE=docker.io/mambaorg/micromamba:2
FROM ${BASE}

USER root
ENV PATH=/opt/venv/bin:$PATH
# The stack comes first and reads only these files, so an edit of the code does not build it again.
WORKDIR /opt/fpcontrol
COPY LICENSE pyproject.toml ./
COPY docker/environment.yml docker/install-stack docker/
COPY scripts/link-stack.py scripts/prepare-venv scripts/
RUN docker/install-stack

COPY . .
# The install is editable, and a clone made under a strict umask would serve root alone.
RUN chmod -R a+rX . && docker/install

WORKDIR /output
ENTRYPOINT ["/opt/fpcontrol/docker/run-demo"]
