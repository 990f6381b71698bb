"""The tasks that have a road."""
