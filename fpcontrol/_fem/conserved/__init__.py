"""Steps that keep ``∫ θ(u) dx`` for a θ that is not linear."""
