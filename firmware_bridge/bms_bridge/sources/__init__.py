"""Live sources: the only code in this package that opens a port or reads a clock."""
