"""Driving scenarios as games, and players who each replan by solving the game that they believe in."""
