"""The one way through a call, and the sums over all calls."""
