"""Laboratory data and simulations, turned into training examples."""
