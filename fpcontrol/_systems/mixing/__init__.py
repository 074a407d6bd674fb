"""The exchange of states between nodes: on a graph, and within the cells of a DG field."""
