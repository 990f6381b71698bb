"""Infer targets and beliefs from observations, online and offline, and forecast from them."""
