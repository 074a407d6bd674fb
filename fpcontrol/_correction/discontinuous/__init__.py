"""Discontinuous fields: the cell means first, then each cell by itself."""
