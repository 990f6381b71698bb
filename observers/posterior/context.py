"""What all hypotheses share at one sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..filtering.samples import Samples
from ..method import Kind, Request
from ..state_space import Interval, StateSpace, state_space
from .prior import Prior

WARM_UP = 6  # samples before the first estimate
REVIEW = 3  # samples between revisions of what changes slowly
YOUTH = 2  # windows in which the noise is still revised, and refits come often
MEMORY = 4  # windows that are refitted; older samples stay as an arrival cost
HOPELESS = 22.0  # cost above the best; at twice this, a search is given up
CHANCE = 2.0  # standard deviations that chance may give
NOISE_LEVELS = range(-2, 5)  # of the process noise; 0 is the model's own
_NOISE_STEPS = {"exact": 5.0, "individual": 2.0}  # the factor from one level to the next
_LEVEL_COST = 1.5  # of a level, for each time that it adds the noise of the one below
_EFFORT = 6.0  # times an individual's usual straying, for each unit of the controls along the nominal path
_LASTING = 0.3  # the variance of the lasting part of an individual's stray, over that of the rest
_WORK = 14.0  # for two exact players at each sample, in solves of a whole window
_HARD_INTERVAL = 4.0  # ordinary intervals that a relaxed one counts as; a failed one counts as so many of those
_STATE_TOLERANCE = 0.4  # of the first state's standard deviation
TOLERANCE = 0.035  # of an unknown's prior range


class Family(NamedTuple):
    """Hypotheses of one family have the same unknowns."""

    kind: Kind
    level: int

    @property
    def is_rough(self) -> bool:
        """Whether its players are only roughly modelled, and so linearised along the nominal path."""
        return self.kind == "individual" and self.level > 0

    def noise_scale(self, noise_level: int) -> float:
        return _NOISE_STEPS[self.kind] ** noise_level

    def noise_cost(self, noise_level: int) -> float:
        return _LEVEL_COST * (_NOISE_STEPS[self.kind] - 1) * abs(noise_level)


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
    priors: Mapping[Family, Prior]
    state_spread: np.ndarray  # of the first state, as the first few samples show it
    samples: Samples
    nominal: Mapping[int, Waypoint]  # by the step at which each interval starts
    work: Work = field(default_factory=Work)

    def interval(self, family: Family, learners: np.ndarray, point: np.ndarray, steps: int, time: int) -> Interval:
        """Solved at this `[s, w]`, and counted."""
        space = self.space(family)
        interval = space.interval(point[: space.size], point[space.size :], steps, time, learners)
        if family.kind == "exact":
            self.work.intervals += _HARD_INTERVAL**interval.status
        return interval

    @property
    def breadth(self) -> int:
        """Learners double the cells. Where constraints make each hard to fit, they double the work too."""
        return 1 + (self.request.infers_learning and bool(self.request.model.game.constraints))

    @property
    def has_time(self) -> bool:
        """Whether to begin more work on exact players at this sample. Offline nobody waits for one."""
        model = self.request.model
        allowance = _WORK * self.breadth * self.window / model.replan_every * np.sqrt(2 / model.game.players)
        return self.request.offline or self.work.intervals < allowance

    def space(self, family: Family) -> StateSpace:
        return state_space(self.request.kinds[family.kind], family.level, self.request.follows_rule)

    def noise_levels(self, family: Family) -> range:
        if family.is_rough:
            return NOISE_LEVELS
        # Only a model of rough recordings can be too loose. Players who stray further than exact ones are individuals.
        lowest = NOISE_LEVELS.start if self.space(family).smooth_errors else 0
        return range(lowest, 1 if len(self.request.kinds) > 1 else NOISE_LEVELS.stop)

    def variances(self, family: Family, noise_level: int, start: int) -> np.ndarray:
        """Of the disturbances of the interval from this step. The error of a rough model lasts for a while."""
        space = self.space(family)
        variances = space.variances(family.noise_scale(noise_level))
        if family.is_rough:
            variances[space.is_stray] *= 1 + (_EFFORT * self.nominal[start].activity) ** 2
            variances[space.pushes] = _LASTING * space.plays * variances[: len(space.plays)]
        return variances

    def tolerance(self, family: Family) -> np.ndarray:
        """How far the game state and the unknowns may move before an interval is solved again."""
        return np.append(_STATE_TOLERANCE * self.state_spread, TOLERANCE * self.priors[family].span)

    @cached_property
    def nominal_styles(self) -> np.ndarray:
        """(player, trait): where individual players are linearised."""
        family = Family("individual", self.request.level)
        space, path = self.space(family), np.array([waypoint.state for waypoint in self.nominal.values()])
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
