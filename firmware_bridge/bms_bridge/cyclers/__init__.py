"""What the columns of a cycler's or a logger's table mean."""
