"""Checks of a machine that is to run the daemon. They change nothing, and open no port or bus."""
