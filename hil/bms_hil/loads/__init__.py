"""What simulated cells are asked to deliver."""
