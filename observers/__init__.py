"""Infer what players want and believe from observations, online and offline, and forecast from that.

Only `driving` and `highway` know of roads and cars.
"""
