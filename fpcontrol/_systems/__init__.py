"""Systems whose states must lie in a convex set. Each is a short description over one mixer."""
