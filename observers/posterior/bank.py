"""The posterior observer's state."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from .context import Family, Start
from .hypothesis import Hypothesis
from .samples import Samples


class Bank(NamedTuple):
    """Plain data, never changed in place."""

    samples: Samples
    hypotheses: tuple[Hypothesis, ...] = ()  # best first
    start: Start | None = None
    origin: int = 0  # samples dropped before anything was seen
    turns: tuple[int, int] = (0, 0)  # how far the search has come, for exact and for individual drivers
    last_surprise: int = 0  # the sample count at which changes of mind were last proposed
    refuted: frozenset[tuple[Family, int, int]] = frozenset()  # (family, player, cell) that the data spoke against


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
