"""The local method: a few sweeps on the dual problem, then a redistribution of what is left."""
