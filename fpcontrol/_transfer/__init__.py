"""Projections, and the transfer of fields between meshes."""
