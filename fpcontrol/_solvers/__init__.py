"""The optimization problem on a flux graph. Nothing from here down knows finite elements."""
