"""Fields whose pointwise sum has bounds of its own."""
