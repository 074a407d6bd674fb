"""The admissible states of shallow water."""
