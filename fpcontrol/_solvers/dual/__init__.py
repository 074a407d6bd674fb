"""Newton's method on the dual problem."""
