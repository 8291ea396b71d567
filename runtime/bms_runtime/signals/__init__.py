"""From raw samples to those that can be believed, and what the pack is being asked to do."""
