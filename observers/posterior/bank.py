"""The posterior observer's state."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..filtering.samples import Samples
from ..method import Kind
from .context import Family, Waypoint
from .hypothesis import Hypothesis, Start
from .prior import Prior


class Effort(NamedTuple):
    """How far one search has come. A group of proposals is made on credit, which later samples pay back."""

    turn: int = 0  # on the agenda
    credit: float = 0.0
    draws: int = 0  # groups of random restarts
    draw_credit: float = 0.0
    last_surprise: int = 0  # the sample count at which changes of mind were last proposed
    starts: tuple[Start, ...] = ()  # proposed, and waiting for time
    newcomers: tuple[Hypothesis, ...] = ()  # tried, and waiting for the refits that must come before they count


class Bank(NamedTuple):
    """Plain data, never changed in place."""

    samples: Samples
    efforts: Mapping[Kind, Effort]
    priors: Mapping[Family, Prior]
    state_spread: np.ndarray  # of the first state
    anchor: Mapping[int, Waypoint]  # the path of `free`
    hypotheses: tuple[Hypothesis, ...] = ()  # best first
    free: Hypothesis | None = None  # of level 0, if individual players are weighed
    origin: int = 0  # samples dropped before anything was seen


def leaders_of(hypotheses: Iterable[Hypothesis]) -> dict[Family, Hypothesis]:
    """The best of each family."""
    return {hypothesis.family: hypothesis for hypothesis in sorted(hypotheses, key=lambda each: -each.cost)}


def best_of(hypotheses: Iterable[Hypothesis]) -> Hypothesis:
    return min(hypotheses, key=lambda hypothesis: hypothesis.cost)


def if_finite(make: Callable[..., Hypothesis | None], *arguments: object) -> list[Hypothesis]:
    """The hypothesis, unless it was given up or is not finite."""
    try:
        hypothesis = make(*arguments)
    except FloatingPointError:
        return []
    return [hypothesis] if hypothesis else []
