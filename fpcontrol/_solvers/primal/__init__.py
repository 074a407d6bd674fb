"""The paper's primal problem and its solvers."""
