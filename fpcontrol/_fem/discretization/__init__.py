"""From a finite element space to its flux graphs."""
