"""Simulated cells: each takes a current and gives a voltage."""
