"""Each cell against the others of its pack: charge, capacity, resistance and self-discharge."""
