name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    env:
      # Without it, the MPICH wheel aborts on some runners.
      UCX_TLS: self,sm,tcp
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Install the system libraries of PyVista and gmsh
        run: >
          sudo apt-get update &&
          sudo apt-get install -y --no-install-recommends
          libegl1 libgl1 libgl1-mesa-dri libglu1-mesa libopengl0 libosmesa6
          libxcursor1 libxft2 libxinerama1 libxrender1
      - run: .ci/run
