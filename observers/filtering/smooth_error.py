"""An error of measurement that lasts: white noise through three lags in a row, so that its acceleration lasts too."""

from typing import Any, NamedTuple

import numpy as np

STAGES = 3
_DOUBLINGS = 14  # 16,384 steps, by which the error has settled


class SmoothError(NamedTuple):
    """`next = transition @ state + push * w` for a standard normal w. The last stage is the error, of variance 1."""

    transition: Any
    push: Any
    covariance: Any  # settled


def smooth_error(kept: Any) -> SmoothError:
    """`kept` is the share of each stage that outlasts a step, as a NumPy or a JAX number."""
    transition = kept * np.eye(STAGES) + (1 - kept) * np.eye(STAGES, k=-1)
    push = np.eye(STAGES)[0]
    settled, power = np.outer(push, push), transition
    for _ in range(_DOUBLINGS):
        settled, power = settled + power @ settled @ power.T, power @ power
    variance = settled[-1, -1]
    return SmoothError(transition, push / variance**0.5, settled / variance)
