export VENV ?= .venv
export PATH := $(abspath $(VENV))/bin:$(PATH)
# Ranks take the cores, so no library should start threads.
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1
# Open MPI refuses more ranks than cores unless told.
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
# With more ranks than cores, a rank that waits must sleep.
CROWDED := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=100

RUN := $(VENV)/bin/python

.PHONY: demo test lint

demo:
	@scripts/prepare-venv plot
	$(RUN) demos/quickstart.py --out output/quickstart

test:
	@scripts/prepare-venv plot test
	$(RUN) -m pytest -q
	env mpiexec -n 2 $(RUN) -m pytest -q
	env $(CROWDED) mpiexec -n 3 $(RUN) -m pytest -q

lint:
	@scripts/prepare-venv lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
