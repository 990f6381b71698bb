"""The prior over the unknowns: Gaussian for style, and flat between bounds for the rest.

Along each player's beliefs the flat prior is cut into Gaussian cells. One Gaussian could not say that a belief is
bounded on one side only, or that it has two likely values.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .kalman import Gaussian
from .state_space import StateSpace

FLAT_SPREAD = 12**-0.5  # the standard deviation of a flat prior, over its range


def scattered(index: int, dimensions: int) -> np.ndarray:
    """Point `index` of a sequence that fills the unit cube evenly: steps by a generalised golden ratio."""
    return (0.5 + index * _golden_steps(dimensions)) % 1


@cache
def _golden_steps(dimensions: int) -> np.ndarray:
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return ratio ** -np.arange(1.0, dimensions + 1)


class Cells(NamedTuple):
    """On the unit cube."""

    points: np.ndarray  # one in each cell
    centres: np.ndarray
    spread: float


@cache
def cells_in(count: int, dimensions: int) -> Cells:
    ranks = np.array([scattered(cell + 1, dimensions) for cell in range(count)]).argsort(axis=0).argsort(axis=0)
    points = (ranks[ranks[:, 0].argsort()] + 0.5) / count
    spread = min(0.5 * count ** (-1 / dimensions), FLAT_SPREAD)
    # In many dimensions a few cells cannot tile the cube. Each then covers all of it, from its own starting point.
    return Cells(points, 0.5 + (points - 0.5) * np.sqrt(1 - (spread / FLAT_SPREAD) ** 4), spread)


class Prior(NamedTuple):
    """For one state space."""

    space: StateSpace
    state: Gaussian
    lower: np.ndarray  # for each unknown
    upper: np.ndarray
    style: Gaussian | None  # of the traits, if an earlier episode has shown something of them

    @property
    def span(self) -> np.ndarray:
        return self.upper - self.lower

    def scaled(self, unit: np.ndarray | float) -> np.ndarray:
        return self.lower + unit * self.span

    def unknowns(self, cells: tuple[int, ...]) -> Gaussian:
        tying = self.space.tying
        mean, spread = np.full(len(self.lower), 0.5), np.full(len(self.lower), FLAT_SPREAD)
        for beliefs, cell in zip(tying.beliefs_of, cells, strict=True):
            if len(beliefs):
                _, centres, spread[beliefs] = cells_in(self.space.model.cells, len(beliefs))
                mean[beliefs] = centres[cell]
        mean, covariance = self.scaled(mean), np.diag((spread * self.span) ** 2)
        style = self.style or Gaussian(np.zeros(len(tying.traits)), np.eye(len(tying.traits)))
        mean[tying.traits], covariance[np.ix_(tying.traits, tying.traits)] = style
        return Gaussian(mean, covariance)

    def guess(self, cells: tuple[int, ...]) -> np.ndarray:
        """Unknowns to start from, in these cells."""
        guess = self.unknowns(cells).mean
        for beliefs, cell in zip(self.space.tying.beliefs_of, cells, strict=True):
            if len(beliefs):
                point = cells_in(self.space.model.cells, len(beliefs)).points[cell]
                guess[beliefs] = self.lower[beliefs] + point * self.span[beliefs]
        return guess

    def cells_of(self, unknowns: np.ndarray) -> tuple[int, ...]:
        unit = (unknowns - self.lower) / self.span

        def nearest(beliefs: np.ndarray) -> int:
            points = cells_in(self.space.model.cells, len(beliefs)).points
            return int(np.linalg.norm(points - unit[beliefs], axis=1).argmin())

        return tuple(nearest(beliefs) if len(beliefs) else 0 for beliefs in self.space.tying.beliefs_of)

    @property
    def cell_cost(self) -> float:
        """Of any one combination of cells."""
        return 2 * np.log(self.space.model.cells) * sum(len(beliefs) > 0 for beliefs in self.space.tying.beliefs_of)

    def steadied(self, mean: np.ndarray) -> Gaussian:
        """The first state's prior, centred on `mean`, once a steady start is assumed."""
        rows, covariance = np.atleast_2d(np.asarray(self.space.model.steady_start, float)), self.state.covariance
        gain = np.linalg.solve(rows @ covariance @ rows.T + np.eye(len(rows)), rows @ covariance).T
        return Gaussian(mean - gain @ rows @ mean, covariance - gain @ rows @ covariance)

    def component(self, cells: tuple[int, ...], steady: bool, noise_scale: float) -> Gaussian:
        """Over the whole hidden state."""
        space, unknowns = self.space, self.unknowns(cells)
        state = self.steadied(self.state.mean) if steady else self.state
        errors = [min(noise_scale, 1.0) ** 2 * error.covariance for error in space.smooth_errors.values()]
        offsets = np.zeros((space.size - space.offsets.start,) * 2)
        return Gaussian(
            np.concatenate([state.mean, unknowns.mean, np.zeros(space.size - space.unknowns.stop)]),
            block_diag(state.covariance, unknowns.covariance, *errors, offsets),
        )

    def reset(self, known: Gaussian, entries: np.ndarray) -> Gaussian:
        """A hidden state with these unknowns back at their flat prior."""
        mean, covariance = known.mean.copy(), known.covariance.copy()
        places = self.space.unknowns.start + entries
        mean[places] = self.scaled(0.5)[entries]
        covariance[places] = 0.0
        covariance[:, places] = 0.0
        covariance[places, places] = (FLAT_SPREAD * self.span[entries]) ** 2
        return Gaussian(mean, covariance)
