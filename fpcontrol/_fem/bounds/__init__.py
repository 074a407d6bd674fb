"""Every kind of bounds, down to arrays at the nodes."""
