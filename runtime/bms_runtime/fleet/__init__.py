"""Replaying the logs of many packs on a cluster."""
