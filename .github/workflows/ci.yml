name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 3 * * 1"

permissions:
  contents: read

env:
  # Without it, MPICH aborts on some runners.
  UCX_TLS: self,sm,tcp

jobs:
  tests:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        targets:
          - ci
          - test-all check-install
          - on-0.10-openmpi
          - on-0.9-mpich
          - on-wheel
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.12"
      - uses: mamba-org/setup-micromamba@v3
      - name: Install the system libraries of PyVista and gmsh
        run: >
          sudo apt-get update &&
          sudo apt-get install -y --no-install-recommends
          libegl1 libgl1 libgl1-mesa-dri libglu1-mesa libopengl0 libosmesa6
          clang libxcursor1 libxft2 libxinerama1 libxrender1
      - run: make ${{ matrix.targets }}

  image:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v7
      - run: make check-image

  # These two follow unreleased versions, so they warn and do not block.
  debian:
    runs-on: ubuntu-24.04
    continue-on-error: true
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v7
      - run: make check-debian

  nightly:
    runs-on: ubuntu-24.04
    container: ghcr.io/fenics/dolfinx/dolfinx:nightly
    continue-on-error: true
    timeout-minutes: 40
    env:
      OMPI_ALLOW_RUN_AS_ROOT: 1
      OMPI_ALLOW_RUN_AS_ROOT_CONFIRM: 1
    steps:
      - uses: actions/checkout@v7
      - run: make test-1 test-2
