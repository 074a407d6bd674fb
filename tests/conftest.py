import collections
import gc
import itertools

from mpi4py import MPI

import pytest
from ffcx.codegeneration import jit
from petsc4py import PETSc

from fpcontrol._graph.overlap import Neighbours
from fpcontrol._petsc.exchange import Exchange
from sampling import share_of

# Freeing a mesh is collective, so garbage is collected only where all ranks do it.
gc.disable()
# A full collection costs as much as a usual test, so most tests collect only their own objects.
_GENERATIONS = itertools.cycle([0] * 19 + [2])


def pytest_addoption(parser):
    parser.addoption("--every", type=int, default=1, help="run one variant in so many of each test")
    parser.addoption("--draw", type=int, default=0, help="choose another share of the variants")


def pytest_collection_modifyitems(config, items):
    names = [item.nodeid for item in items]
    kept = share_of(names, config.getoption("every"), config.getoption("draw"))
    items[:] = [item for item in items if item.nodeid in kept or _once_failed(item)]


def _once_failed(item):
    return item.get_closest_marker("once_failed") is not None


_LOADED_FORMS = {}


@pytest.fixture(autouse=True)
def forms_load_once(monkeypatch):
    """FFCx lists its whole cache folder to load a form, which can take a third of these tests."""
    load = jit.get_cached_module

    def load_once(name, objects, folder, timeout):
        if _LOADED_FORMS.get((name, folder), (None, None))[1] is None:
            _LOADED_FORMS[name, folder] = load(name, objects, folder, timeout)
        return _LOADED_FORMS[name, folder]

    monkeypatch.setattr(jit, "get_cached_module", load_once)


@pytest.fixture
def messages(monkeypatch):
    """Counts the library's reductions and halo exchanges."""
    counts = collections.Counter()

    def count(kind, name, label):
        method = getattr(kind, name)

        def counted(*arguments, **options):
            counts[label] += MPI.COMM_WORLD.size > 1
            return method(*arguments, **options)

        monkeypatch.setattr(kind, name, counted)

    count(Exchange, "reduce", "reductions")
    for name in ("scatter_forward", "fetch", "scatter_reverse", "scatter_max"):
        count(Exchange, name, "halos")
    count(Neighbours, "swap", "halos")
    return counts


def pytest_collection_finish(session):
    gc.freeze()


def pytest_runtest_teardown(item):
    gc.collect(next(_GENERATIONS))
    PETSc.garbage_cleanup(MPI.COMM_WORLD)
    MPI.COMM_WORLD.Barrier()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed and MPI.COMM_WORLD.size > 1:
        # The other ranks may be waiting in a collective call.
        with item.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(f"\nrank {MPI.COMM_WORLD.rank}: {item.nodeid}\n{report.longreprtext}", flush=True)
        MPI.COMM_WORLD.Abort(1)
    return report
