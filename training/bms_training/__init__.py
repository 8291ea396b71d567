"""Data sets, models and the training loop. Only the `bms-train` command is public."""
