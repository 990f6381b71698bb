"""Recorded positions: the `Tracks` type, its files, and the interactions in it."""
