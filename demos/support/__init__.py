"""What the demos and the benchmarks share."""
