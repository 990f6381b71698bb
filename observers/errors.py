"""What observers raise."""


class InferenceError(ValueError):
    """An observer's settings, or the data given to it, are wrong."""
