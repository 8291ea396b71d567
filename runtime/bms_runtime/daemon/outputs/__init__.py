"""Where states go. None of these may make a pack wait."""
