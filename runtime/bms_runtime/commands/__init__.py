"""The `bms` command."""
