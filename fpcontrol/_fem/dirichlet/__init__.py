"""Dirichlet conditions: which of them concern a field, and its nodes that they hold."""
