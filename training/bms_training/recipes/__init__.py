"""What each network is trained on, in which stages, and how a cell is fitted to a user's logs."""
