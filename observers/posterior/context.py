"""What all hypotheses share at one sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...planners.responses import CROWD
from ..filtering.samples import Samples
from ..method import Kind, Request
from ..state_space import Interval, StateSpace, state_space
from .prior import Prior
from .tuning import Tuning

WARM_UP = 6  # samples before the first estimate
YOUTH = 2  # windows in which noise estimates are revised, and the search is busiest
MEMORY = 4  # windows that are refitted; older samples stay as an arrival cost
HOPELESS = 22.0  # cost above the best
POOR_FIT = 2.0  # standard deviations of the innovations' chi-square
_FEWEST_REMEMBERED = 20  # intervals, as the work at a sample is reckoned
_KEEPING_UP = 0.8  # the most of a sample's work that taking it in can count as
_STATE_TOLERANCE = 0.4  # of the first state's standard deviation
_UNKNOWN_TOLERANCE = 0.035  # of an unknown's prior range
_ROUGH_TOLERANCE = 1.5  # times both, for individual players


class Ladder(NamedTuple):
    """The levels of process noise that a hypothesis may take; level 0 is the model's own."""

    factor: float  # between one level and the next
    cost: float  # for each level away from 0
    lowest: int = -2
    highest: int = 4


_LADDERS = {"exact": Ladder(5.0, 6.0), "individual": Ladder(2.0, 1.5)}


class Family(NamedTuple):
    """Hypotheses of one family have the same unknowns."""

    kind: Kind
    level: int

    @property
    def is_anchored(self) -> bool:
        return self.kind == "individual" and self.level > 0


class Waypoint(NamedTuple):
    """What the samples alone say of one replanning interval."""

    state: np.ndarray  # at its start
    activity: float  # the size of all players' controls around it


@dataclass
class Work:
    """What exact players have cost at one sample. In intervals, so that no answer depends on the machine's speed."""

    intervals: float = 0.0


@dataclass(frozen=True)
class Context:
    request: Request
    tuning: Tuning
    priors: Mapping[Family, Prior]
    state_spread: np.ndarray  # of the first state, as the first few samples show it
    samples: Samples
    anchor: Mapping[int, Waypoint]  # by the step at which each interval starts
    work: Work = field(default_factory=Work)

    def interval(self, family: Family, point: np.ndarray, steps: int, time: int) -> Interval:
        """Solved at this `[s, w]`, and counted."""
        space = self.space(family)
        interval = space.interval(point[: space.size], point[space.size :], steps, time)
        if family.kind == "exact":
            self.work.intervals += self.tuning.hard_interval if interval.status else 1.0
        return interval

    @property
    def _allowance(self) -> float:
        """In intervals. Offline nobody waits for a sample."""
        if self.request.offline:
            return np.inf
        model, tuning = self.request.model, self.tuning
        remembered = max(MEMORY * self.window / model.replan_every, _FEWEST_REMEMBERED)
        return remembered * (tuning.crowd_work if model.game.players >= CROWD else tuning.exact_work)

    @property
    def has_time(self) -> bool:
        """Whether to begin more work on exact players at this sample."""
        return self.work.intervals < self._allowance

    def with_time_left(self) -> "Context":
        """A large bank could spend it all on taking in each sample, and never be refitted."""
        return replace(self, work=Work(min(self.work.intervals, _KEEPING_UP * self._allowance)))

    def space(self, family: Family) -> StateSpace:
        return state_space(self.request.kinds[family.kind], family.level)

    def ladder(self, family: Family) -> Ladder:
        ladder = _LADDERS[family.kind]
        if family.is_anchored:
            return ladder
        # Only a model of rough recordings can be too loose. Players who stray further than exact ones are individuals.
        lowest = ladder.lowest if self.space(family).smooth_errors else 0
        return ladder._replace(lowest=lowest, highest=0 if len(self.request.kinds) > 1 else ladder.highest)

    def noise_scale(self, family: Family, noise_level: int) -> float:
        return _LADDERS[family.kind].factor ** noise_level

    def variances(self, family: Family, noise_level: int, start: int) -> np.ndarray:
        """Of the disturbances of the interval from this step."""
        space = self.space(family)
        variances = space.variances(self.noise_scale(family, noise_level))
        if not family.is_anchored:
            return variances
        growth = 1 + (self.tuning.effort * self.anchor[start].activity) ** 2
        return np.where(space.is_stray, growth * variances, variances)

    def tolerance(self, family: Family, noise_level: int) -> np.ndarray:
        """How far the game state and the unknowns may move before an interval is solved again."""
        states, unknowns = _STATE_TOLERANCE * self.state_spread, _UNKNOWN_TOLERANCE * self.priors[family].span
        if family.is_anchored:
            return _ROUGH_TOLERANCE * np.append(states, unknowns)
        return np.append(states * 2.0 ** min(noise_level, 0), unknowns)

    @cached_property
    def anchored_styles(self) -> np.ndarray:
        """(player, trait): where individual players are linearised."""
        family = Family("individual", self.request.level)
        space, path = self.space(family), np.array([waypoint.state for waypoint in self.anchor.values()])
        return space.model.styles_along(path, self.priors[family].whole.mean[space.tying.styles])

    @property
    def window(self) -> int:
        return self.request.window

    @property
    def young(self) -> bool:
        return self.samples.end < YOUTH * self.window

    @property
    def oldest(self) -> int:
        """The first step that a stream remembers."""
        return self.samples.end - MEMORY * self.window
