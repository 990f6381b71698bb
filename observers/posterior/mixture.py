"""Medians and intervals of what players want and believe, over many hypotheses."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from ...planners.learning import WANDER
from ..estimate import QUANTILES
from ..filtering.kalman import Gaussian
from .context import Context
from .evidence import temperature_for
from .hypothesis import Hypothesis
from .jumps import chances_of_a_leap

_TEMPERING = 2.5  # of the likelihood between hypotheses: one whose beliefs have an effect is the harder to fit
_POINTS = 50  # that stand for each Gaussian
_NORMAL_QUANTILES = ndtri((np.arange(_POINTS) + 0.5) / _POINTS)


class Components(NamedTuple):
    """Gaussians over the same entries. The first axis is the hypothesis's."""

    weights: np.ndarray
    entry_weights: np.ndarray  # the weights for each entry's own interval
    means: np.ndarray
    covariances: np.ndarray
    spreads: np.ndarray
    points: np.ndarray  # (hypothesis, point, entry), within the bounds


class Mixture(NamedTuple):
    median: np.ndarray  # Where there are two explanations, a mean would be neither.
    covariance: np.ndarray
    interval: np.ndarray
    width: np.ndarray  # of the interval, or of a typical hypothesis's if the bounds have cut it shorter


def weights_of(context: Context, members: Sequence[Hypothesis]) -> np.ndarray:
    """`members` are of one family, best first."""
    priors = np.array([context.priors[member.family].cell_cost(member.label.cells) for member in members])
    costs = np.array([member.cost for member in members]) - priors
    return softmax((costs / (_TEMPERING * temperature_for(members[0])) + priors) / -2)


def _weights_for_player(members: Sequence[Hypothesis], weights: np.ndarray, player: int) -> np.ndarray:
    """The search varies one player at a time, so the best cell of one is paired with many cells of another.

    For a player's own unknowns, each of its cells counts only as its best hypothesis does.
    """
    cells = np.array([member.label.cells[player] for member in members])
    in_same_cell = (cells[:, None] == cells) * weights
    shares = weights * in_same_cell.max(axis=1) / np.maximum(in_same_cell.sum(axis=1), np.finfo(float).tiny)
    return shares / shares.sum()


def _present(context: Context, hypothesis: Hypothesis) -> Gaussian:
    """The hidden state, with the unknowns as at the latest sample, which is before the last interval's end."""
    space, last, (mean, covariance) = context.space(hypothesis.family), hypothesis.segments[-1], hypothesis.latest
    change, mean = space.end(last.interval) - last.interval.point[: space.size], mean.copy()
    mean[space.unknowns] -= change[space.unknowns] * (last.end + 1 - context.samples.end) / last.interval.steps
    return Gaussian(mean, covariance)


def _with_rival(
    weights: np.ndarray,
    entry_weights: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    shares: np.ndarray,
    rival: Gaussian,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """With one more Gaussian, which has these shares of some entries and is like the best in the rest."""
    if not (is_its := shares > 0).any():
        return weights, entry_weights, means, covariances
    covariance = covariances[0] * np.outer(~is_its, ~is_its) + rival.covariance * np.outer(is_its, is_its)
    return (
        np.append((1 - shares.max()) * weights, shares.max()),
        np.vstack([(1 - shares) * entry_weights, shares]),
        np.vstack([means, np.where(is_its, rival.mean, means[0])]),
        np.vstack([covariances, covariance[None]]),
    )


def components(
    context: Context, members: Sequence[Hypothesis], entries: np.ndarray, unexplored: np.ndarray, *, first: bool
) -> Components:
    """Of one family, over these of its unknowns, now or at `first`.

    Two hypotheses need no filter, and come last: that a belief has leapt to the truth unnoticed, and the catch-all.
    """
    space, prior = context.space(members[0].family), context.priors[members[0].family]
    weights, holders = weights_of(context, members), space.tying.holder[entries]
    by_player = np.array([_weights_for_player(members, weights, player) for player in range(len(prior.own_of))])
    entry_weights, places = by_player[holders].T, (space.first if first else np.r_[space.unknowns])[entries]
    means, covariances = Gaussian.stack(
        (each.latest if first else _present(context, each)).part(places) for each in members
    )
    covariances *= temperature_for(members[0])
    parts = weights, entry_weights, means, covariances
    if context.request.infers_learning and not first:
        shares = chances_of_a_leap(context, members[0])[entries]
        truths, spread = members[0].latest.part(space.unknowns).part(space.tying.truth[entries])
        parts = _with_rival(*parts, shares, Gaussian(truths, spread + np.diag(WANDER * prior.span[entries]) ** 2))
    doubt = unexplored[holders] * ~space.tying.is_style[entries]
    weights, entry_weights, means, covariances = _with_rival(*parts, doubt, prior.whole.part(entries))
    lower, upper = space.lower[entries], space.upper[entries]
    spreads = np.sqrt(np.maximum(covariances.diagonal(axis1=1, axis2=2), 0.0))
    is_given = (prior.is_known & (space.is_constant | first))[entries]
    means[:, is_given], spreads[:, is_given] = prior.whole.mean[entries][is_given], 0.0
    # Drift can carry a vague mean out of bounds, where clipping alone would make it look sharp.
    centres = means.clip(lower, upper)
    points = (centres[:, None] + _NORMAL_QUANTILES[:, None] * spreads[:, None]).clip(lower, upper)
    return Components(weights, entry_weights, means, covariances, spreads, points)


def joined(parts: Iterable[tuple[float, Components]]) -> Components:
    """Each with its share."""
    shared = (
        each._replace(weights=share * each.weights, entry_weights=share * each.entry_weights) for share, each in parts
    )
    return Components(*map(np.concatenate, zip(*shared, strict=True)))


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
        order = order[mass[order] > 0]
        found[:] = np.interp((0.5, *QUANTILES), np.cumsum(mass[order]) - mass[order] / 2, values[order])
    median, interval = quantiles[:, 0], quantiles[:, 1:]
    typical_width = 2 * ndtri(QUANTILES[1]) * parts.weights @ parts.spreads
    return Mixture(median, moments(parts).covariance, interval, np.maximum(np.diff(interval)[:, 0], typical_width))
