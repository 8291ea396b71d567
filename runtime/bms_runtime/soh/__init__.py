"""State of health: capacity from each discharge, and its record over the life of the pack."""
