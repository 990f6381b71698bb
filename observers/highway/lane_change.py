"""What is concluded of one lane change."""

from typing import NamedTuple

import numpy as np

from ..estimate import CONVINCING

_MATTERED = 1.0  # m/s² of braking, from which a late follower's lateness mattered
_PINNED_DOWN = 2.0  # s: the widest interval of a moment that counts as an answer
_GREATEST_MISFIT = 3.0  # of a follower's track


class Noticing(NamedTuple):
    """When a follower started to act on a lane change. Times are NaN unless it plainly reacted."""

    noticed: float
    low: float  # of the 90% interval
    high: float
    braking: float  # m/s²: its hardest from then on
    needed: bool  # whether a cautious driver would have had to brake
    log_bayes_factor: float  # for acting only after the crossing
    misfit: float

    @property
    def reacted(self) -> bool:
        return not np.isnan(self.noticed)

    @property
    def pinned_down(self) -> bool:
        return bool(self.high - self.low <= _PINNED_DOWN)

    @property
    def explained(self) -> bool:
        return self.misfit < _GREATEST_MISFIT

    @property
    def misunderstanding(self) -> bool:
        """Whether it was late, and that mattered."""
        mattered = self.needed and self.braking >= _MATTERED
        return bool(self.explained and self.pinned_down and mattered and self.log_bayes_factor >= CONVINCING)

    def later_by(self, seconds: float) -> "Noticing":
        return self._replace(noticed=self.noticed + seconds, low=self.low + seconds, high=self.high + seconds)


class LaneChangeSeen(NamedTuple):
    changer: int
    follower: int
    time: float  # of the crossing
    abandoned: bool
    noticing: Noticing
