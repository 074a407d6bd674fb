export VENV ?= .venv
export PATH := $(abspath $(VENV))/bin:$(PATH)
# Ranks take the cores, so no library should start threads.
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1
# Open MPI refuses more ranks than cores unless told.
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
# With more ranks than cores, an MPICH rank that waits must sleep.
CROWDED := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=100

RUN := $(VENV)/bin/python
LIBRARY_TESTS := $(RUN) -m pytest -q --ignore tests/programs
DEMO ?= quickstart
RANKS ?= 1

.PHONY: demo test test-library test-programs lint check-install bench docker-build docker-run

demo:
	@scripts/prepare-venv plot
	$(RUN) demos/quickstart.py --out output/quickstart

# Three ranks on two cores are slow, so they run each test with a third of its variants.
test:
	@scripts/prepare-venv plot test adjoint
	$(MAKE) --no-print-directory -j2 test-library test-programs
	env mpiexec -n 2 $(LIBRARY_TESTS)
	env $(CROWDED) mpiexec -n 3 $(LIBRARY_TESTS) --every=3

test-library:
	$(LIBRARY_TESTS)

test-programs:
	$(RUN) -m pytest -q tests/programs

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
	$(RUN) benchmarks/fields.py
	$(RUN) benchmarks/transfer.py
	$(RUN) benchmarks/rotation.py
	$(RUN) benchmarks/peers.py
	$(RUN) benchmarks/cost.py
	$(RUN) benchmarks/parallel.py
	$(RUN) benchmarks/elements.py

docker-build:
	docker build --file docker/Dockerfile --tag fpcontrol .

docker-run:
	mkdir -p output
	docker run --rm --init --shm-size 1g --volume "$(CURDIR)/output:/output" \
		fpcontrol --ranks $(RANKS) $(DEMO) $(ARGS)
