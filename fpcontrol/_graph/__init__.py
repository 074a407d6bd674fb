"""The flux graph: all that a solver knows of a discretization."""
