"""The local method: a few sweeps on the dual problem, then a drain of what is left."""
