"""The prior over the unknowns: flat between bounds, and cut into Gaussian cells along each player's beliefs.

One Gaussian could not say that a belief is bounded on one side only, or that it has two likely values.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .closed_loop import ClosedLoop
from .hypothesis import Gaussian, Label

_FLAT_SPREAD = 12**-0.5  # the standard deviation of a flat prior, over its range


def scattered(index: int, dimensions: int) -> np.ndarray:
    """Point `index` of a sequence that fills the unit cube evenly: steps by a generalised golden ratio."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + index * ratio ** -np.arange(1.0, dimensions + 1)) % 1


@cache
def _cells(count: int, dimensions: int) -> tuple[np.ndarray, np.ndarray, float]:
    """On the unit cube: a point in each cell, the cells' centres, and their spread."""
    ranks = np.array([scattered(cell + 1, dimensions) for cell in range(count)]).argsort(axis=0).argsort(axis=0)
    points = (ranks[ranks[:, 0].argsort()] + 0.5) / count
    spread = min(0.5 * count ** (-1 / dimensions), _FLAT_SPREAD)
    # In many dimensions a few cells cannot tile the cube. Each then covers all of it, from its own starting point.
    return points, 0.5 + (points - 0.5) * np.sqrt(1 - (spread / _FLAT_SPREAD) ** 4), spread


class Prior(NamedTuple):
    """`lower` and `upper` are of the game's parameters, flattened."""

    state: Gaussian
    lower: np.ndarray
    upper: np.ndarray
    state_tolerance: np.ndarray

    def scaled(self, loop: ClosedLoop, unit: np.ndarray) -> np.ndarray:
        return self.lower[loop.tying.parameter] + unit * self.span(loop)

    def span(self, loop: ClosedLoop) -> np.ndarray:
        return (self.upper - self.lower)[loop.tying.parameter]

    def unknowns(self, loop: ClosedLoop, cells: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A starting guess, the mean and the standard deviation of the unknowns in these cells."""
        guess, mean, spread = np.tile([[0.5], [0.5], [_FLAT_SPREAD]], len(loop.tying.parameter))
        for beliefs, cell in zip(loop.beliefs_of, cells, strict=True):
            if len(beliefs):
                points, centres, spread[beliefs] = _cells(loop.model.cells, len(beliefs))
                guess[beliefs], mean[beliefs] = points[cell], centres[cell]
        return self.scaled(loop, guess), self.scaled(loop, mean), spread * self.span(loop)

    def cells_of(self, loop: ClosedLoop, unknowns: np.ndarray) -> tuple[int, ...]:
        unit = (unknowns - self.lower[loop.tying.parameter]) / self.span(loop)
        return tuple(
            int(np.linalg.norm(_cells(loop.model.cells, len(beliefs))[0] - unit[beliefs], axis=1).argmin())
            if len(beliefs)
            else 0
            for beliefs in loop.beliefs_of
        )

    def steadied(self, loop: ClosedLoop, mean: np.ndarray) -> Gaussian:
        """The first state's prior, centred on `mean`, once a steady start is assumed."""
        rows, covariance = np.atleast_2d(np.asarray(loop.model.steady_start, float)), self.state.covariance
        gain = np.linalg.solve(rows @ covariance @ rows.T + np.eye(len(rows)), rows @ covariance).T
        return Gaussian(mean - gain @ rows @ mean, covariance - gain @ rows @ covariance)

    def component(self, loop: ClosedLoop, label: Label, rung: int) -> tuple[Gaussian, float]:
        """Over the whole hidden state, and -2 log of the component's weight."""
        _, mean, spread = self.unknowns(loop, label.cells)
        state = self.steadied(loop, self.state.mean) if label.steady else self.state
        whole = Gaussian(
            np.concatenate([state.mean, mean, np.zeros(loop.size - loop.unknowns.stop)]),
            block_diag(state.covariance, np.diag(spread**2), *loop.error_covariances(rung)),
        )
        return whole, 2 * np.log(loop.model.cells) * sum(len(beliefs) > 0 for beliefs in loop.beliefs_of)
