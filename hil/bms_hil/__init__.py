"""Simulated cells and loads. Only the `bms-hil` command is public."""
