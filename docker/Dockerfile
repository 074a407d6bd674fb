FROM dolfinx/dolfinx:v0.11.0

# Software OpenGL, for PyVista without a screen.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        libegl1 libgl1 libgl1-mesa-dri libopengl0 libosmesa6 libxrender1 \
    && rm -rf /var/lib/apt/lists/*

# The base image finds DOLFINx through PYTHONPATH, so that stays as it is.
COPY . /opt/fpcontrol
RUN python3 -m pip install --no-cache-dir "/opt/fpcontrol[plot]"

WORKDIR /output
ENTRYPOINT ["/opt/fpcontrol/docker/run-demo"]
