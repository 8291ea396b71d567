"""Scenarios of simulated packs, run against the real daemon and judged."""
