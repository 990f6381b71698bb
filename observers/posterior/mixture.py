"""Medians and intervals of what players want and believe, over many hypotheses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from ..estimate import QUANTILES
from ..filtering.kalman import Gaussian
from .context import Context, Family
from .evidence import temperature_for
from .hypothesis import Hypothesis

_LEAST_SPREAD = 0.001  # of the prior's range
_POINTS = 50  # that stand for each Gaussian
_NORMAL_QUANTILES = ndtri((np.arange(_POINTS) + 0.5) / _POINTS)


class Components(NamedTuple):
    """Gaussians over the same entries. The first axis is the hypothesis's."""

    weights: np.ndarray
    entry_weights: np.ndarray  # the weights for each entry's own interval
    means: np.ndarray
    covariances: np.ndarray
    spreads: np.ndarray  # widened
    points: np.ndarray  # (hypothesis, point, entry), within the bounds


class Mixture(NamedTuple):
    median: np.ndarray  # Where there are two explanations, a mean would be neither.
    covariance: np.ndarray
    interval: np.ndarray
    width: np.ndarray  # of the interval, or of a typical hypothesis's if the bounds have cut it shorter


def weights_of(context: Context, members: Sequence[Hypothesis]) -> np.ndarray:
    """`members` are of one family, best first."""
    costs = np.array([member.cost for member in members])
    tempering = 1.0 if members[0].family.is_anchored else context.tuning.tempering
    return softmax(costs / (-2 * tempering * temperature_for(members[0])))


def _weights_for_player(members: Sequence[Hypothesis], weights: np.ndarray, player: int) -> np.ndarray:
    """The search varies one player at a time, so the best cell of one is paired with many cells of another.

    For a player's own unknowns, each of its cells counts only as its best hypothesis does.
    """
    cells = np.array([member.label.cells[player] for member in members])
    in_same_cell = (cells[:, None] == cells) * weights
    shares = weights * in_same_cell.max(axis=1) / np.maximum(in_same_cell.sum(axis=1), np.finfo(float).tiny)
    return shares / shares.sum()


def components(
    context: Context, family: Family, members: Sequence[Hypothesis], entries: np.ndarray, share: float = 1.0
) -> Components:
    """Of one family, over these of its unknowns, with weights that sum to `share`."""
    space, prior = context.space(family), context.priors[family]
    tuning = context.tuning
    weights = weights_of(context, members)
    by_player = np.array([_weights_for_player(members, weights, player) for player in range(len(prior.own_of))])
    means, covariances = Gaussian.stack(member.latest for member in members).part(space.unknowns.start + entries)
    covariances *= temperature_for(members[0])
    changed = np.outer([bool(member.label.changes) for member in members], space.tying.is_belief[entries])
    widening = np.where(changed, tuning.widening_after_a_change, tuning.rough_widening if family.is_anchored else 1.0)
    lower, upper = space.lower[entries], space.upper[entries]
    spreads = widening * np.sqrt(np.maximum(covariances.diagonal(axis1=1, axis2=2), 0.0))
    spreads = np.hypot(spreads, _LEAST_SPREAD * prior.span[entries])
    is_given = (prior.is_known & space.is_constant)[entries]
    means[:, is_given], spreads[:, is_given] = prior.whole.mean[entries][is_given], 0.0
    # Drift can carry a vague mean out of bounds, where clipping alone would make it look sharp.
    centres = means.clip(lower, upper)
    points = (centres[:, None] + _NORMAL_QUANTILES[:, None] * spreads[:, None]).clip(lower, upper)
    entry_weights = by_player[space.tying.holder[entries]].T
    return Components(share * weights, share * entry_weights, means, covariances, spreads, points)


def joined(parts: Sequence[Components]) -> Components:
    return Components(*map(np.concatenate, zip(*parts, strict=True)))


def moments(parts: Components) -> Gaussian:
    mean = parts.weights @ parts.means
    offsets = parts.means - mean
    within = np.tensordot(parts.weights, parts.covariances, 1)
    return Gaussian(mean, within + offsets.T @ (parts.weights[:, None] * offsets))


def ranks(parts: Components, values: np.ndarray) -> np.ndarray:
    """The probability that each entry is below its value."""
    return np.sum(parts.entry_weights * np.mean(parts.points < values, axis=1), axis=0)


def mix(parts: Components) -> Mixture:
    points = parts.points.reshape(-1, parts.means.shape[1]).T
    masses = np.repeat(parts.entry_weights.T / _POINTS, _POINTS, axis=1)
    quantiles = np.empty((len(points), 3))
    for found, values, mass in zip(quantiles, points, masses, strict=True):
        order = np.argsort(values)
        found[:] = np.interp((0.5, *QUANTILES), np.cumsum(mass[order]) - mass[order] / 2, values[order])
    median, interval = quantiles[:, 0], quantiles[:, 1:]
    typical_width = 2 * ndtri(QUANTILES[1]) * parts.weights @ parts.spreads
    return Mixture(median, moments(parts).covariance, interval, np.maximum(np.diff(interval)[:, 0], typical_width))
