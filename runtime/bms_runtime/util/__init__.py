"""Numbers, files and words that every part shares."""
