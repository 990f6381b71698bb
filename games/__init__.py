"""Dynamic games, their solver and its derivatives. Nothing here knows of cars."""
