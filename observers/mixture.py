"""What a bank of hypotheses says, taken together."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from .closed_loop import ClosedLoop
from .hypothesis import Gaussian, Hypothesis

import os
_CAUTION=float(os.environ.get('CA',1.5))
_POINTS = 50
_NORMAL_QUANTILES = ndtri((np.arange(_POINTS) + 0.5) / _POINTS)


class Mixture(NamedTuple):
    """Over the unknowns, flattened."""

    weights: np.ndarray
    means: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    interval: np.ndarray


def misfit(hypothesis: Hypothesis) -> tuple[float, int]:
    """The mean squared prediction error, over what the model expects it to be, and the count of observations."""
    seen = hypothesis.past.seen + sum(node.seen for node in hypothesis.nodes)
    return (hypothesis.past.surprise + hypothesis.surprise + hypothesis.doubt) / max(seen, 1), seen


def temperature(best: Hypothesis) -> float:
    """Above 1 where the model fits worse than chance allows. Dividing costs by it weakens every claim."""
    ratio, seen = misfit(best)
    return max(1.0, ratio - 2 * np.sqrt(2 / max(seen, 1)))


def weights_of(hypotheses: list[Hypothesis]) -> np.ndarray:
    return softmax(np.array([h.cost for h in hypotheses]) / (-2 * _CAUTION * temperature(hypotheses[0])))


def log_evidence_ratio(hypotheses: tuple[Hypothesis, ...]) -> float:
    """The natural log of the Bayes factor for level 2 against level 1."""
    heat = temperature(min(hypotheses, key=lambda h: h.cost))
    one, two = (logsumexp([-h.cost / 2 / heat for h in hypotheses if h.label.level == level]) for level in (1, 2))
    return float(two - one)


def _unknowns(loop: ClosedLoop, hypothesis: Hypothesis) -> Gaussian:
    tip, part = hypothesis.nodes[-1], loop.unknowns
    mean, covariance = tip.after.mean[part], tip.after.covariance[part, part]
    # Where the closed loop refused the Gauss-Newton step, the answer lies somewhere along it.
    refused = (loop.end(tip.interval)[part] - mean) * hypothesis.doubt / (hypothesis.promise + 1)
    return Gaussian(mean + refused / 2, covariance + np.outer(refused, refused) / 4)


def mix(loop: ClosedLoop, hypotheses: list[Hypothesis]) -> Mixture:
    """`hypotheses` are of one level, best first."""
    weights = weights_of(hypotheses)
    means, covariances = map(np.array, zip(*(_unknowns(loop, h) for h in hypotheses), strict=True))
    covariances *= temperature(hypotheses[0])
    spreads = np.sqrt(np.maximum(covariances.diagonal(axis1=1, axis2=2), 0.0))
    points = (means[:, None] + _NORMAL_QUANTILES[:, None] * spreads[:, None]).clip(loop.lower, loop.upper)
    columns, mass = points.reshape(-1, means.shape[1]).T, np.repeat(weights / _POINTS, _POINTS)
    intervals = []
    for column in columns:
        order = np.argsort(column)
        intervals.append(np.interp([0.05, 0.95], np.cumsum(mass[order]) - mass[order] / 2, column[order]))
    offsets = means - weights @ means
    covariance = np.tensordot(weights, covariances, 1) + offsets.T @ (weights[:, None] * offsets)
    return Mixture(weights, points.mean(axis=1), columns @ mass, covariance, np.array(intervals))
