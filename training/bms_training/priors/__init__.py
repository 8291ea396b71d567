"""What a pack believes before it has learned: the OCV curves of each chemistry, and the constants of the learning."""
