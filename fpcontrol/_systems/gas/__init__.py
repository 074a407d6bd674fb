"""The admissible states of a gas."""
