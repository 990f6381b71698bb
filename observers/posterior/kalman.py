"""A Kalman filter and a smoother for a chain of linear-Gaussian steps.

A step takes a state `s` and disturbances `w ~ N(0, diag(variances))` to `[y, next s] = offset + jacobian @ [s, w]`.
Each `y` is observed with independent noise whose standard deviation is 1 / weight; a weight of 0 means unobserved.
The smoother is the Bryson-Frazier form, which inverts no state covariance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

_JITTER = 1e-10


class Gaussian(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    def part(self, index: slice | np.ndarray) -> "Gaussian":
        return Gaussian(self.mean[index], self.covariance[index][:, index])


class Update(NamedTuple):
    """One step, filtered."""

    before: Gaussian  # its state, given earlier observations
    after: Gaussian  # the next state, given its own too
    weighted_innovation: np.ndarray  # the innovation, times the inverse of its covariance
    gain: np.ndarray  # (observation, next state)
    chi_square: float
    cost: float  # -2 log likelihood, less log(2 pi / weight²) for each observation
    observed: int


def filter_step(
    before: Gaussian,
    offset: np.ndarray,
    jacobian: np.ndarray,
    variances: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    added_covariance: np.ndarray | None = None,
) -> Update:
    """`added_covariance` is of further noise on the next state. Raises `FloatingPointError` unless all is finite."""
    size, count = len(before.mean), len(values)
    by_state, by_noise = jacobian[:, :size], jacobian[:, size:]
    mean = offset + by_state @ before.mean
    joint = by_state @ before.covariance @ by_state.T + (by_noise * variances) @ by_noise.T

    # In units of the noise, an unobserved value is a row of zeros.
    scaled = joint[:count] * weights[:, None]
    innovation_covariance = scaled[:, :count] * weights
    innovation_covariance.flat[:: count + 1] += 1.0
    # One solve serves the innovation, in column 0, and the covariances with the next state.
    sides = scaled[:, count - 1 :]
    sides[:, 0] = weights * (values - mean[:count])
    root, solved, failed = lapack.dposv(innovation_covariance, sides)
    products = sides.T @ solved

    covariance = joint[count:, count:] - products[1:, 1:]
    covariance = (covariance + covariance.T) / 2
    covariance.flat[:: size + 1] += _JITTER
    if added_covariance is not None:
        covariance += added_covariance
    chi_square = float(products[0, 0])
    if failed or not np.isfinite(covariance.sum() + chi_square):
        raise FloatingPointError("the linearisation is not finite")
    solved *= weights[:, None]
    return Update(
        before=before,
        after=Gaussian(mean[count:] + products[0, 1:], covariance),
        weighted_innovation=solved[:, 0],
        gain=solved[:, 1:],
        chi_square=chi_square,
        cost=chi_square + 2 * float(np.log(root.diagonal()).sum()),
        observed=int(np.count_nonzero(weights)),
    )


def smooth(updates: Sequence[Update], jacobians: Sequence[np.ndarray], variances: np.ndarray) -> np.ndarray:
    """The mean of each step's `[s, w]`, given all observations."""
    size = len(updates[0].before.mean)
    adjoint = np.zeros(size)
    points = np.empty((len(updates), size + len(variances)))
    for point, update, jacobian in zip(points[::-1], updates[::-1], jacobians[::-1], strict=True):
        point[:] = np.concatenate([update.weighted_innovation - update.gain @ adjoint, adjoint]) @ jacobian
        adjoint = point[:size].copy()
        point[:size] = update.before.mean + update.before.covariance @ adjoint
    points[:, size:] *= variances
    return points


def last_step(update: Update, jacobian: np.ndarray, variances: np.ndarray, weights: np.ndarray) -> Gaussian:
    """The last step's `[s, w]`, given all observations."""
    size = len(update.before.mean)
    prior = np.diag(np.append(np.zeros(size), variances))
    prior[:size, :size] = update.before.covariance
    slopes = weights[:, None] * jacobian[: len(weights)]
    cross = slopes @ prior
    covariance = prior - cross.T @ np.linalg.solve(cross @ slopes.T + np.eye(len(weights)), cross)
    return Gaussian(smooth([update], [jacobian], variances)[0], covariance)
