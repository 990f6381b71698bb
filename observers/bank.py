"""The posterior observer's state."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

from .hypothesis import Hypothesis
from .prior import Prior
from .samples import Samples

HOPELESS = 22.0  # cost above the best of its level


class Bank(NamedTuple):
    """NumPy arrays only, never changed in place. The best hypothesis of the observer's own level comes first."""

    samples: Samples
    hypotheses: tuple[Hypothesis, ...] = ()
    prior: Prior | None = None
    origin: int = 0  # samples dropped before anything was seen
    proposals: int = 0
    last_change: int = 0

    @property
    def best(self) -> Hypothesis:
        """Of either level."""
        return min(self.hypotheses, key=lambda h: h.cost)


def leaders_of(hypotheses: Iterable[Hypothesis]) -> dict[int, Hypothesis]:
    """The best of each level."""
    return {h.label.level: h for h in sorted(hypotheses, key=lambda h: -h.cost)}


def rooted(bank: Bank) -> dict[int, Hypothesis]:
    """The best of each level among those that still reach back to the first sample."""
    return leaders_of(h for h in bank.hypotheses if h.nodes[0].start == 0)


def sound(make: Callable[[], Hypothesis | None]) -> list[Hypothesis]:
    """The hypothesis, unless it was given up or is not finite."""
    with suppress(FloatingPointError):
        return list(filter(None, [make()]))
    return []
