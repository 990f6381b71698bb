"""Players who each replan by solving the game that they believe in. Only `driving` knows of roads and cars."""
