"""What the commands draw: plots, the GIF, and the report of `scan`."""
