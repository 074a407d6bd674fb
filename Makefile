export VENV ?= .venv
export PATH := $(abspath $(VENV))/bin:$(PATH)
# Ranks take the cores, so no library should start threads.
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1
# Open MPI refuses more ranks than cores unless told, and warns of the variables that tell it.
MPIEXEC = mpiexec $(if $(shell env PATH="$(PATH)" mpiexec --version 2>&1 | grep -iE 'open ?(mpi|rte)'),--oversubscribe)
# With more ranks than cores, an MPICH rank that waits must sleep.
CROWDED := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=100

RUN := $(VENV)/bin/python
LIBRARY_TESTS := $(RUN) -m pytest -q --ignore tests/programs
DEMO ?= quickstart
RANKS ?= 1

BASES ?= docker.io/library/debian:trixie-slim docker.io/dolfinx/dolfinx:v0.11.0

.PHONY: demo test test-all test-1 test-2 test-3 test-library test-programs lint docs bench
.PHONY: check-install check-image check-debian docker-build docker-run

demo:
	@scripts/prepare-venv plot
	$(RUN) demos/quickstart.py --out output/quickstart

# Every test, but of its variants only a share.
test:
	@scripts/prepare-venv plot test adjoint
	$(MAKE) --no-print-directory -j2 test-1 test-programs SHARE=--every=6

test-all:
	@scripts/prepare-venv plot test adjoint
	$(MAKE) --no-print-directory -j2 test-1 test-programs
	$(MAKE) --no-print-directory test-2 test-3

test-1 test-library:
	$(LIBRARY_TESTS) $(SHARE)

test-2:
	env $(MPIEXEC) -n 2 $(LIBRARY_TESTS) $(SHARE)

test-3:
	env $(CROWDED) $(MPIEXEC) -n 3 $(LIBRARY_TESTS) $(SHARE)

test-programs:
	$(RUN) -m pytest -q tests/programs $(SHARE)

docs:
	@scripts/prepare-venv docs
	$(RUN) -m sphinx --quiet --fail-on-warning --fresh-env docs build/site

check-image:
	scripts/check-image $(BASES)

check-debian:
	scripts/check-debian

lint:
	@scripts/prepare-venv lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

check-install:
	@scripts/prepare-venv lint
	scripts/check-install $(RUN) $(or $(FROM),wheel sdist git)

bench:
	@scripts/prepare-venv peers
	$(RUN) benchmarks/transport.py
	$(RUN) benchmarks/gallery.py answers cost
	$(RUN) benchmarks/fields.py
	$(RUN) benchmarks/transfer.py
	$(RUN) benchmarks/rotation.py
	$(RUN) benchmarks/peers.py
	$(RUN) benchmarks/cost.py
	$(RUN) benchmarks/parallel.py
	$(RUN) benchmarks/elements.py

docker-build:
	docker build --file docker/Dockerfile $(if $(BASE),--build-arg BASE=$(BASE)) --tag fpcontrol .

docker-run:
	mkdir -p output
	docker run --rm --init --shm-size 1g --volume "$(CURDIR)/output:/output" \
		fpcontrol --ranks $(RANKS) $(DEMO) $(ARGS)
