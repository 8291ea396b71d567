"""Remaining useful life: forecasts of capacity from its record."""
