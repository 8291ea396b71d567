"""What a pack believes before it has learned: each chemistry's OCV curves and ageing, and the tuned constants."""
