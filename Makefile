export VENV ?= .venv
export PATH := $(abspath $(VENV))/bin:$(PATH)
# Ranks take the cores, so no library should start threads.
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1
mpi_is = $(shell env PATH="$(PATH)" mpiexec --version 2>&1 | grep -iE '$(1)')
# Open MPI refuses more ranks than cores unless told, and warns of the variables that tell it.
MPIEXEC = mpiexec $(if $(call mpi_is,open ?(mpi|rte)),--oversubscribe)
# With more ranks than cores, an MPICH rank that waits must sleep. Version 5 has a better way.
THROTTLE := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=100
CROWDED = $(if $(call mpi_is,version: +[34]\.),MPIR_CVAR_ENABLE_HEAVY_YIELD=1,$(THROTTLE))

RUN := $(VENV)/bin/python
# FFCx lists its cache to load a form, so the tests' thousands of files would slow other programs.
LIBRARY_TESTS := env XDG_CACHE_HOME="$(abspath $(VENV))/cache" $(RUN) -m pytest -q \
	--ignore tests/programs
# Each parallel mesh of DOLFINx leaks a communicator, and MPICH has only 2,048 for a process.
FIRST_HALF := tests/correction tests/derivative tests/fem
SECOND_HALF := $(FIRST_HALF:%=--ignore %)
# `make lint` checks the layout of the C files if this names a clang-format, of version 15 or later.
CLANG_FORMAT ?=
DEMO ?= quickstart
RANKS ?= 1

BASES ?= docker.io/mambaorg/micromamba:2
# Beside the default one. Each but the wheel has a file in .ci/stacks.
STACKS ?= 0.10-openmpi 0.9-mpich wheel
ON_STACKS ?= test-all

.PHONY: demo test test-all test-others ci test-stacks test-1 test-2 test-3 test-5 test-library
.PHONY: test-programs test-tools lint docs bench
.PHONY: check-install check-image check-debian check-oldest-petsc check-newest-petsc
.PHONY: docker-build docker-run

demo:
	@scripts/prepare-venv plot
	$(RUN) demos/quickstart.py --out output/quickstart

# Every test, but of its variants only a share.
test: test-tools
	$(MAKE) --no-print-directory -j2 test-1 test-programs SHARE=--every=6

test-all: test-tools
	$(MAKE) --no-print-directory -j2 test-1 test-programs
	$(MAKE) --no-print-directory test-2 test-3 test-5

# Each target installs its own extras, so the first shows that it works in a fresh clone. Every run
# takes another stretch of each test's variants, so that together they meet more of them:
#
#   stack      ranks   every   draw   stretch
#   default    1       6       0      0 to 1/6
#   default    2       4       1      1/4 to 1/2
#   default    3       8       4      1/2 to 5/8
#   others     1       12      8      2/3 to 3/4
#   Open MPI   2       12      9      3/4 to 5/6
ci:
	$(MAKE) --no-print-directory docs
	$(MAKE) --no-print-directory lint
	$(MAKE) --no-print-directory test
	$(MAKE) --no-print-directory test-2 SHARE="--every=4 --draw=1"
	$(MAKE) --no-print-directory test-3 SHARE="--every=8 --draw=4"
	$(MAKE) --no-print-directory check-install FROM=wheel
	$(MAKE) --no-print-directory check-oldest-petsc check-newest-petsc
	$(MAKE) --no-print-directory $(STACKS:%=on-%) ON_STACKS=test-tools
	$(MAKE) --no-print-directory -j2 $(STACKS:%=on-%) ON_STACKS=test-1 SHARE="--every=12 --draw=8"
	$(MAKE) --no-print-directory on-0.10-openmpi ON_STACKS=test-2 SHARE="--every=12 --draw=9"

test-others: test-all

test-stacks: test-all $(STACKS:%=on-%)

# Open MPI refuses root unless told, and CI may run as root.
on-%:
	OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 $(MAKE) --no-print-directory \
		$(ON_STACKS) VENV=.stacks/$* STACK=$(or $(wildcard .ci/stacks/$*.yml),$*)

test-tools:
	@scripts/prepare-venv plot test adjoint

test-1 test-library: test-tools
	$(LIBRARY_TESTS) $(SHARE)

test-2: test-tools
	env $(MPIEXEC) -n 2 $(LIBRARY_TESTS) $(SHARE) $(FIRST_HALF)
	env $(MPIEXEC) -n 2 $(LIBRARY_TESTS) $(SHARE) $(SECOND_HALF)

test-3: test-tools
	env $(CROWDED) $(MPIEXEC) -n 3 $(LIBRARY_TESTS) $(SHARE) $(FIRST_HALF)
	env $(CROWDED) $(MPIEXEC) -n 3 $(LIBRARY_TESTS) $(SHARE) $(SECOND_HALF)

test-5: test-tools
	env $(CROWDED) $(MPIEXEC) -n 5 $(LIBRARY_TESTS) -m ranks $(SHARE)

test-programs: test-tools
	$(RUN) -m pytest -q tests/programs $(SHARE)

docs:
	@scripts/prepare-venv plot docs
	$(RUN) -m sphinx --quiet --fail-on-warning --fresh-env docs build/site

check-image:
	scripts/check-image $(BASES)

check-debian:
	scripts/check-debian

check-oldest-petsc:
	scripts/check-petsc oldest

check-newest-petsc:
	scripts/check-petsc newest

lint:
	@scripts/prepare-venv lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(if $(CLANG_FORMAT),find fpcontrol -name '*.[ch]' | xargs $(CLANG_FORMAT) --dry-run --Werror)

check-install:
	@scripts/prepare-venv lint
	scripts/check-install $(RUN) $(or $(FROM),wheel sdist git)

bench:
	@scripts/prepare-venv plot peers
	$(RUN) benchmarks/transport.py
	$(RUN) benchmarks/gallery.py answers warning chemotaxis bubble viscoelastic
	$(RUN) benchmarks/gallery.py order_in_time cost
	$(RUN) benchmarks/work.py
	$(RUN) benchmarks/untidy.py
	$(RUN) benchmarks/fields.py
	$(RUN) benchmarks/transfer.py
	$(RUN) benchmarks/peers.py
	$(RUN) benchmarks/scaling.py
	$(RUN) benchmarks/systems.py
	$(RUN) benchmarks/elements.py

docker-build:
	docker build --file docker/Dockerfile $(if $(BASE),--build-arg BASE=$(BASE)) --tag fpcontrol .

docker-run:
	mkdir -p output
	docker run --rm --init --shm-size 1g --volume "$(CURDIR)/output:/output" \
		fpcontrol --ranks $(RANKS) $(DEMO) $(ARGS)
