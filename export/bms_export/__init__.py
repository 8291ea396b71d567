"""Checkpoints to verified bundles. Only the `bms-export` command is public."""
