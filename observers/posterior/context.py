"""What all hypotheses share at one sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ...planners.model import Model
from ..unknowns import prior_range
from .kalman import Gaussian
from .prior import Prior
from .samples import Samples
from .settings import Settings
from .state_space import StateSpace, state_space

DriverKind = Literal["exact", "individual"]


class Family(NamedTuple):
    """Hypotheses of one family have the same unknowns."""

    drivers: DriverKind
    level: int


class Start(NamedTuple):
    """The game's first state, as the first few samples show it."""

    state: np.ndarray
    spread: np.ndarray


class Background(NamedTuple):
    """What is known of the drivers before the episode."""

    exact_cost: float  # of exact drivers, against individual ones
    style: Gaussian | None = None


@dataclass(frozen=True)
class Context:
    models: Mapping[DriverKind, Model]
    background: Background
    settings: Settings
    window: int
    start: Start
    samples: Samples

    def space(self, family: Family) -> StateSpace:
        return state_space(self.models[family.drivers], family.level)

    @cached_property
    def _priors(self) -> dict[Family, Prior]:
        return {}

    def prior(self, family: Family) -> Prior:
        if family not in self._priors:
            space = self.space(family)
            known = np.broadcast_to(space.model.state_prior[1], self.start.state.shape).ravel()
            spread = np.minimum(self.settings.first_state_widening * self.start.spread, known)
            lower, upper = (side[space.tying.parameter] for side in prior_range(space.model, self.start.state))
            style = self.background.style if family.drivers == "individual" else None
            state = Gaussian(self.start.state.ravel(), np.diag(spread**2))
            self._priors[family] = Prior(space, state, lower, upper, style)
        return self._priors[family]

    def noise_scale(self, noise_level: int) -> float:
        return self.settings.noise_level_factor**noise_level

    def variances(self, family: Family, noise_level: int) -> np.ndarray:
        return self.space(family).variances(self.noise_scale(noise_level))

    def noise_levels(self, family: Family) -> range:
        lowest = self.settings.lowest_noise_level if self.space(family).smooth_errors else 0
        return range(lowest, self.settings.highest_noise_level + 1)

    def tolerance(self, family: Family, noise_level: int) -> np.ndarray:
        """How far the game state and the unknowns may move before an interval is solved again."""
        states = self.settings.state_tolerance * self.start.spread * 2.0 ** min(noise_level, 0)
        unknowns = self.settings.unknown_tolerance * self.prior(family).span
        return np.append(states, unknowns) * (
            self.settings.individual_tolerance if family.drivers == "individual" else 1
        )

    @property
    def young(self) -> bool:
        return self.samples.end < self.settings.youth * self.window
