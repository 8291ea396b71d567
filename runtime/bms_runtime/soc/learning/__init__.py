"""Learning a pack from its own samples: its OCV curve, circuit, capacity and full, with no labels."""
