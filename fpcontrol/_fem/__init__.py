"""From DOLFINx's spaces, functions and conditions down to arrays at the nodes of a graph."""
