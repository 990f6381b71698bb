"""What a bank of hypotheses says, taken together."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri, softmax

from ..games.status import Status
from ..planners.model import Model, per_parameter
from .closed_loop import ClosedLoop, closed_loop
from .estimate import Estimate, Explanation
from .hypothesis import Hypothesis, smooth, states_at
from .prior import Prior
from .rollout import Launch
from .samples import Samples

# Evidence and spreads come from tangents and an incomplete search, so both are taken with caution.
_CAUTION = 2.0
_WIDER, _WIDER_AFTER_A_CHANGE = 1.1, 2.5
_LEAST_SPREAD = 0.001  # of the bounds' range
_NEARLY_RIGHT = 0.15  # of the prior's range: how far a belief's tangent is trusted
_UNRULY_RUNG = 3
_POINTS = 50
_NORMAL_QUANTILES = ndtri((np.arange(_POINTS) + 0.5) / _POINTS)
logsumexp = np.logaddexp.reduce  # SciPy's takes a hundred times as long on lists this short


class Mixture(NamedTuple):
    """Over the unknowns, flattened."""

    weights: np.ndarray
    means: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    interval: np.ndarray
    width: np.ndarray  # of the interval, or of a typical hypothesis's if the bounds have cut it shorter


def misfit(hypothesis: Hypothesis) -> tuple[float, int]:
    """The mean squared prediction error, over what the model expects it to be, and the count of observations."""
    seen = hypothesis.past.seen + sum(node.seen for node in hypothesis.nodes)
    return (hypothesis.past.surprise + sum(node.surprise for node in hypothesis.nodes)) / max(seen, 1), seen


def temperature(best: Hypothesis) -> float:
    """Above 1 where the model fits worse than chance allows. Dividing costs by it weakens every claim."""
    ratio, seen = misfit(best)
    return max(1.0, ratio - 2 * np.sqrt(2 / max(seen, 1)))


def weights_of(hypotheses: list[Hypothesis]) -> np.ndarray:
    return softmax(np.array([h.cost for h in hypotheses]) / (-2 * _CAUTION * temperature(hypotheses[0])))


def _nested_evidence(loop: ClosedLoop, hypothesis: Hypothesis, span: np.ndarray, heat: float) -> float:
    """Level 1's log evidence by the Savage-Dickey ratio, if this level-2 hypothesis is near enough to tell."""
    (mean, covariance), part, mistakes = hypothesis.nodes[-1].after, loop.unknowns, loop.mistakes / span
    gaps = mistakes @ mean[part]
    if hypothesis.label.jumps or np.any(np.abs(gaps) > _NEARLY_RIGHT):
        return -np.inf
    spread = heat * mistakes @ covariance[part, part] @ mistakes.T
    cost = hypothesis.cost / heat + gaps @ np.linalg.solve(spread, gaps) + np.linalg.slogdet(2 * np.pi * spread)[1]
    return -cost / 2


def log_evidence_ratio(loop: ClosedLoop, hypotheses: tuple[Hypothesis, ...], span: np.ndarray) -> float:
    """The natural log of the Bayes factor for level 2 against level 1. `span` is each unknown's prior range."""
    heat = temperature(min(hypotheses, key=lambda h: h.cost))
    one, two = (np.array([-h.cost / 2 / heat for h in hypotheses if h.label.level == level]) for level in (1, 2))
    # The bank cannot hold every combination of cells, but given the path the players' cells are independent.
    cells = np.array([h.label.cells for h in hypotheses if h.label.level == 2]).T
    combined = two.max() + sum(logsumexp([two[row == cell].max() for cell in set(row)]) - two.max() for row in cells)
    # Level 1 has few hypotheses, and a fit of theirs that went astray must not count as evidence against it.
    nested = (_nested_evidence(loop, h, span, heat) for h in hypotheses if h.label.level == 2)
    return float(max(logsumexp(two), combined) - max(logsumexp(one), *nested))


def _weights_by_unknown(loop: ClosedLoop, hypotheses: list[Hypothesis], weights: np.ndarray) -> np.ndarray:
    """(unknowns, hypotheses). The search varies one player at a time, so the best cell of one is paired with many
    cells of another. For a player's own unknowns, each of its cells counts as its best hypothesis does."""
    table = np.empty((len(loop.tying.holder), len(hypotheses)))
    for player in range(len(loop.own_of)):
        cells = np.array([h.label.cells[player] for h in hypotheses])
        same = (cells[:, None] == cells) * weights
        shares = weights * same.max(axis=1) / np.maximum(same.sum(axis=1), 1e-300)
        table[loop.tying.holder == player] = shares / shares.sum()
    return table


def mix(loop: ClosedLoop, hypotheses: list[Hypothesis]) -> Mixture:
    """`hypotheses` are of one level, best first."""
    weights, part = weights_of(hypotheses), loop.unknowns
    means = np.array([h.nodes[-1].after.mean[part] for h in hypotheses])
    covariances = temperature(hypotheses[0]) * np.array([h.nodes[-1].after.covariance[part, part] for h in hypotheses])
    wider = np.where(
        np.outer([bool(h.label.jumps) for h in hypotheses], loop.tying.is_belief), _WIDER_AFTER_A_CHANGE, _WIDER
    )
    spreads = wider * np.sqrt(np.maximum(covariances.diagonal(axis1=1, axis2=2), 0.0))
    spreads = np.hypot(spreads, _LEAST_SPREAD * (loop.upper - loop.lower))
    # Drift can carry a vague mean out of bounds, where clipping alone would make it look sharp.
    centres = means.clip(loop.lower, loop.upper)
    points = (centres[:, None] + _NORMAL_QUANTILES[:, None] * spreads[:, None]).clip(loop.lower, loop.upper)
    columns = points.reshape(-1, means.shape[1]).T
    masses, intervals = (np.repeat(_weights_by_unknown(loop, hypotheses, weights) / _POINTS, _POINTS, axis=1), [])
    for column, mass in zip(columns, masses, strict=True):
        order = np.argsort(column)
        intervals.append(np.interp([0.05, 0.95], np.cumsum(mass[order]) - mass[order] / 2, column[order]))
    offsets = means - weights @ means
    covariance = np.tensordot(weights, covariances, 1) + offsets.T @ (weights[:, None] * offsets)
    mean, interval = (columns * masses).sum(axis=1), np.array(intervals)
    # A faint, far hypothesis can pull the mean out of the interval.
    return Mixture(
        weights,
        points.mean(axis=1),
        mean.clip(*interval.T),
        covariance,
        interval,
        np.maximum(np.diff(interval)[:, 0], 2 * ndtri(0.95) * weights @ spreads),
    )


def explains(hypothesis: Hypothesis) -> bool:
    """Whether its errors are no larger than noise, and its drivers keep near their plans."""
    ratio, seen = misfit(hypothesis)
    return ratio < 1.2 + 4 * np.sqrt(2 / max(seen, 1)) and hypothesis.rung < _UNRULY_RUNG


def conclusions(
    model: Model, level: int, hypotheses: tuple[Hypothesis, ...], known: Prior | None, samples: Samples, origin: int
) -> Estimate:
    """`origin` is the number of empty samples before the first."""
    loop = closed_loop(model, level)
    index, parameter = loop.tying.places, loop.tying.parameter
    prior = np.stack((known.lower, known.upper) if known else [bound.ravel() for bound in model.bounds], -1)[parameter]
    middle, span = prior.mean(axis=1), prior[:, 1] - prior[:, 0]
    estimate = partial(Estimate, level=level, method="posterior", samples=origin + samples.end, prior=prior[index])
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
        else per_parameter(model, "resolution", model.resolution).ravel()[parameter]
    )
    fittest = min(hypotheses, key=lambda h: h.cost)
    explained = bool(explains(best) or explains(fittest))
    state = states_at(loop, tip.interval, smooth(loop, replace(best, nodes=(tip,)))[0])[samples.end - 1 - tip.start]
    return estimate(
        estimate=mixture.mean[index],
        interval=mixture.interval[index],
        identified=((mixture.width < widest) & explained)[index],
        covariance=mixture.covariance[entries],
        hypotheses=tuple(
            Explanation(float(w), mean[index]) for w, mean in zip(mixture.weights, mixture.means, strict=True)
        ),
        log_bayes_factor=log_evidence_ratio(loop, hypotheses, span) if level == 2 else None,
        misfit=float(misfit(best)[0]),
        explained=explained,
        noise=float(samples.noise[-1].mean()),
        changes=tuple((origin + step, player) for step, player in best.label.jumps),
        state=state.reshape(model.game.state_shape),
        status=Status(best.status),
    )


def launch(loop: ClosedLoop, hypothesis: Hypothesis, weight: float, samples: Samples) -> Launch:
    tip, variances = hypothesis.nodes[-1], loop.variances[hypothesis.rung]
    prior = block_diag(tip.before.covariance, np.diag(variances))
    weights = samples.between(tip.start, tip.end)[1]
    slopes = weights[:, None] * tip.interval.jacobian[: len(weights)]
    cross = slopes @ prior
    covariance = prior - cross.T @ np.linalg.solve(cross @ slopes.T + np.eye(len(weights)), cross)
    mean = smooth(loop, replace(hypothesis, nodes=(tip,)))[0]
    return Launch(
        weight, loop, tip.start, tip.interval.steps, samples.end - tip.start, mean, covariance, np.sqrt(variances)
    )
