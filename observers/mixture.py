"""What a bank of hypotheses says, taken together."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp, ndtri, softmax

from ..games.sensitivity import Status
from ..planners.model import Model
from .closed_loop import ClosedLoop, closed_loop
from .estimate import Estimate, Explanation
from .hypothesis import Gaussian, Hypothesis, disturbance_variances, smooth, states_at
from .rollout import Launch
from .samples import Samples

import os

_CAUTION = float(os.environ.get("CA", 1.5))
_UNRULY_RUNG = 3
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
    one, two = (
        logsumexp([-h.cost / 2 / heat for h in hypotheses if h.label.level == level]) for level in (1, 2)
    )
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


def explains(hypothesis: Hypothesis) -> bool:
    """Whether its errors are no larger than noise, and its drivers keep near their plans."""
    ratio, seen = misfit(hypothesis)
    return ratio < 1.2 + 4 * np.sqrt(2 / max(seen, 1)) and hypothesis.label.rung < _UNRULY_RUNG


def conclusions(
    model: Model,
    level: int,
    hypotheses: tuple[Hypothesis, ...],
    ranges: tuple[np.ndarray, np.ndarray] | None,
    samples: Samples,
    origin: int,
) -> Estimate:
    """`origin` is the number of empty samples before the first."""
    loop = closed_loop(model, level)
    index, parameter = loop.tying.index, loop.tying.parameter
    prior = np.stack(ranges or [bound.ravel() for bound in model.bounds], -1)[parameter]
    middle, span = prior.mean(axis=1), prior[:, 1] - prior[:, 0]
    estimate = partial(
        Estimate, level=level, method="posterior", samples=origin + samples.count, prior=prior[index]
    )
    entries = np.ix_(index.ravel(), index.ravel())
    if not hypotheses:
        return estimate(
            estimate=middle[index],
            interval=(middle[:, None] + span[:, None] * [-0.45, 0.45])[index],
            identified=np.zeros(index.shape, bool),
            covariance=np.diag(span**2 / 12)[entries],
            log_bayes_factor=0.0 if level == 2 else None,
            explained=True,
        )
    own = [h for h in hypotheses if h.label.level == level]
    mixture, best, tip = mix(loop, own), own[0], own[0].nodes[-1]
    widest = (
        0.3 * span
        if model.resolution is None
        else np.broadcast_to(model.resolution, model.parameter_shape).ravel()[parameter]
    )
    fittest = min(hypotheses, key=lambda h: h.cost)
    explained = bool(explains(best) or explains(fittest))
    state = states_at(loop, tip.interval, smooth(loop, replace(best, nodes=(tip,)))[0])[
        samples.count - 1 - tip.start
    ]
    return estimate(
        estimate=mixture.mean[index],
        interval=mixture.interval[index],
        identified=((mixture.interval[:, 1] - mixture.interval[:, 0] < widest) & explained)[index],
        covariance=mixture.covariance[entries],
        hypotheses=tuple(
            Explanation(float(w), mean[index]) for w, mean in zip(mixture.weights, mixture.means, strict=True)
        ),
        log_bayes_factor=log_evidence_ratio(hypotheses) if level == 2 else None,
        misfit=float(misfit(best)[0]),
        explained=explained,
        noise=float(samples.noise[-1].mean()),
        changes=tuple((origin + step, player) for step, player, _ in best.label.jumps),
        state=state.reshape(model.game.state_shape),
        status=Status(best.status),
    )


def launch(loop: ClosedLoop, hypothesis: Hypothesis, weight: float, samples: Samples) -> Launch:
    tip, variances = hypothesis.nodes[-1], disturbance_variances(loop, hypothesis.label.rung)
    prior = block_diag(tip.before.covariance, np.diag(variances))
    weights = samples.between(tip.start, hypothesis.end)[1]
    slopes = weights[:, None] * tip.interval.jacobian[: len(weights)]
    cross = slopes @ prior
    covariance = prior - cross.T @ np.linalg.solve(cross @ slopes.T + np.eye(len(weights)), cross)
    mean = smooth(loop, replace(hypothesis, nodes=(tip,)))[0]
    return Launch(
        weight, loop, tip.interval.steps, samples.count - tip.start, mean, covariance, np.sqrt(variances)
    )
