"""Solves with the graph Laplacian."""
