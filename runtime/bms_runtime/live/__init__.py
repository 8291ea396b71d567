"""The live quantities, each from the tracker and its network."""
