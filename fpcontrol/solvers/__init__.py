"""The optimization problem on a flux graph. Nothing here knows finite elements."""
