"""Our thermal circuit as an FMI 2 co-simulation FMU, in C."""
