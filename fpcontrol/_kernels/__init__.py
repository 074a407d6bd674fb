"""Compiles and loads the C files, each of which lies beside the module that calls it."""
