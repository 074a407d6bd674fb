"""Plumbing for PETSc and MPI."""
