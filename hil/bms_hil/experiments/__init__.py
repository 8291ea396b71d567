"""Plants under loads, logged with the truth beside each sample."""
