"""State of energy and state of power: what the pack can still give or take."""
