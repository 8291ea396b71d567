"""How simulated cells age."""
