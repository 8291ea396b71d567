"""The real daemon as a process, and the simulated devices that feed it."""
