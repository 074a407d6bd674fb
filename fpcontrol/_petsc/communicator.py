"""The communicator on which this package's PETSc objects live."""

from mpi4py import MPI

_KEPT: list[MPI.Intracomm] = []


def lasting(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A communicator of the same ranks, made once for all meshes on them. Collective.

    In parallel, petsc4py frees a dropped object only in a clean-up on that object's communicator.
    Each mesh has its own, so an object on a mesh that is gone would hold it for ever.
    """
    for kept in _KEPT:
        if kept.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return kept
    _KEPT.append(comm.Dup())
    return _KEPT[-1]
