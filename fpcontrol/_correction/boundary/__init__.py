"""Dirichlet boundaries as reservoirs of mass."""
