"""The guarantees that no solver owns: feasibility, exact mass, and the two stages of DG."""
