"""What is raised by all that infers, whether an observer or a policy."""


class InferenceError(ValueError):
    """An observer's settings, or the data given to it, are wrong."""
