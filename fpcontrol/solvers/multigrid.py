"""The multigrid settings for graph Laplacians."""

from typing import Any

# PETSc's pivot tolerance is absolute, and would reject the light nodes of a graded mesh.
TINY_PIVOT = 1e-300


def gamg_options(prefix: str) -> dict[str, Any]:
    """Smoothed aggregation with one Gauss–Seidel sweep on the way down and one on the way up."""
    options = {
        "pc_type": "gamg",
        "pc_gamg_coarse_eq_limit": 200,
        # The Jacobi-scaled Laplacian has its spectrum in [0, 2], so nothing need be estimated.
        "pc_gamg_eigenvalues": "0.1,1.5",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_coarse_sub_pc_factor_zeropivot": TINY_PIVOT,
    }
    return {prefix + name: value for name, value in options.items()}
