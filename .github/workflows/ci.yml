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
    timeout-minutes: 40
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
          clang libxcursor1 libxft2 libxinerama1 libxrender1
      - run: .ci/run

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: make check-image

  debian:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - run: make check-debian

  # It warns of changes in DOLFINx before they are released, so it may fail without blocking.
  nightly:
    runs-on: ubuntu-24.04
    container: ghcr.io/fenics/dolfinx/dolfinx:nightly
    continue-on-error: true
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - run: scripts/prepare-venv plot test adjoint
      - run: make test-1 test-2
