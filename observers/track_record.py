"""What a stream remembers of its own answers, so that a verdict neither flickers nor outlives a long misfit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .estimate import CONVINCING, Estimate

_HOLD = 8  # samples in a row for which evidence must be convincing, before a stream reports it
_LONG_MISFIT = 20  # samples in a row; a change of mind or a fault is mended sooner
_FORGIVEN_SHARE = 0.05  # of all samples: long misfits count until they are less than this


class TrackRecord(NamedTuple):
    convinced: int = 0  # samples in a row, up to now
    unexplained: int = 0  # the same
    poor_samples: int = 0  # in all the long misfits
    poor_fit: tuple[int, int] | None = None  # the first and the last step of the latest

    def after(self, found: Estimate) -> "TrackRecord":
        is_convincing = bool(found.explained) and (found.log_bayes_factor or 0.0) >= CONVINCING
        unexplained = self.unexplained + 1 if found.explained is False else 0
        record = self._replace(convinced=self.convinced + 1 if is_convincing else 0, unexplained=unexplained)
        if unexplained < _LONG_MISFIT:
            return record
        poor_samples = self.poor_samples + (_LONG_MISFIT if unexplained == _LONG_MISFIT else 1)
        return record._replace(poor_samples=poor_samples, poor_fit=(found.samples - unexplained, found.samples - 1))

    def applied(self, found: Estimate, *, at_the_end: bool) -> Estimate:
        """At the end of a recording no later sample can overturn the evidence, so it need not have held."""
        if self.poor_samples > _FORGIVEN_SHARE * found.samples:
            found = replace(found, explained=False, identified=np.zeros_like(found.identified), poor_fit=self.poor_fit)
        is_fresh = 0 < self.convinced < _HOLD and not at_the_end
        return replace(found, withheld=True) if is_fresh else found
