"""One explanation of the data: a moving-horizon Gauss-Newton fit with an arrival cost.

A hypothesis holds a trajectory that the players could really have played, linearised interval by interval. A Kalman
filter over those intervals gives the posterior and the evidence, and takes in each sample without solving a game.
Its smoother gives the Gauss-Newton step, which `refit` tries on the real closed loop. What leaves the horizon stays
in the first interval's prior.

Costs are -2 log likelihood, less constants that all hypotheses share.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .closed_loop import ClosedLoop, Interval
from .samples import Samples

LOOSENING = 5.0  # each rung multiplies the control noise by this
import os


def _e(k, d):
    return type(d)(os.environ.get(k, d))


_GRAFTS = _e("GR", 2)
_GRAFT_RUNG = _e("GG", 1)
_FREE = _e("FR", 2.0)
_JITTER = 1e-10
_SHORTEST_STEP = 0.02


class Gaussian(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


class Label(NamedTuple):
    """Which component of the prior a hypothesis stands for."""

    level: int
    cell: int
    phase: int  # steps in the first interval
    rungs: tuple[tuple[int, int], ...] = ()  # (step, rung) from which the control noise is loosened
    jumps: tuple[tuple[int, int, int], ...] = ()  # (step, player, cell) of each change of mind

    @property
    def rung(self) -> int:
        return self.rungs[-1][1] if self.rungs else 0


class Node(NamedTuple):
    """An interval, filtered."""

    start: int
    interval: Interval
    before: Gaussian
    after: Gaussian
    pull: np.ndarray  # the innovation, times the inverse of its covariance
    gain: np.ndarray
    surprise: float  # the innovation's chi-square
    spread: float  # the log determinant of its covariance, over the noise's
    misfit: float  # the chi-square of the trajectory itself, with its disturbances
    seen: int


class Totals(NamedTuple):
    """Of the intervals that have left the horizon."""

    cost: float = 0.0
    surprise: float = 0.0
    seen: int = 0
    status: int = 0
    states: tuple[np.ndarray, ...] = ()  # smoothed; kept offline only


@dataclass(frozen=True)
class Hypothesis:
    label: Label
    nodes: tuple[Node, ...]
    past: Totals
    shortfall: float = 0.0  # cost that the linearisation promised to save, and the last refit did not
    step_length: float = 1.0
    refits: int = 0

    @cached_property
    def surprise(self) -> float:
        return sum(node.surprise for node in self.nodes)

    @cached_property
    def trajectory_cost(self) -> float:
        return _arrival_cost(self.nodes[0].before, self.nodes[0].interval.point) + sum(
            n.misfit for n in self.nodes
        )

    @property
    def promise(self) -> float:
        """What a full Gauss-Newton step would save if the closed loop were linear."""
        return max(self.trajectory_cost - self.surprise, 0.0)

    @property
    def doubt(self) -> float:
        return max(min(self.shortfall, self.promise) - _FREE, 0.0)

    @cached_property
    def cost(self) -> float:
        """-2 log of prior weight times evidence. A promise that has failed once counts no more."""
        return self.past.cost + self.surprise + sum(node.spread for node in self.nodes) + self.doubt

    @property
    def end(self) -> int:
        return self.nodes[-1].start + self.nodes[-1].interval.steps

    @property
    def status(self) -> int:
        return max(self.past.status, *(node.interval.status for node in self.nodes))


def _arrival_cost(prior: Gaussian, point: np.ndarray) -> float:
    offset = point[: len(prior.mean)] - prior.mean
    return float(offset @ np.linalg.solve(prior.covariance, offset))


def disturbance_variances(loop: ClosedLoop, rung: int) -> np.ndarray:
    variances = np.ones(loop.disturbances)
    variances[: loop.strays] = LOOSENING ** (2 * rung)
    return variances


def _filtered(
    loop: ClosedLoop, rung: int, start: int, interval: Interval, before: Gaussian, samples: Samples
) -> Node:
    values, weights = samples.between(start, start + interval.steps)
    size, sights, variances = loop.size, len(values), disturbance_variances(loop, rung)
    by_state, by_noise = interval.jacobian[:, :size], interval.jacobian[:, size:]
    disturbances = interval.point[size:]
    mean = interval.value + by_state @ (before.mean - interval.point[:size]) - by_noise @ disturbances
    joint = by_state @ before.covariance @ by_state.T + (by_noise * variances) @ by_noise.T
    # In units of the noise, a missing sample is a row of zeros.
    cross = joint[:sights] * weights[:, None]
    innovation = weights * (values - mean[:sights])
    root, solved, trouble = lapack.dposv(
        cross[:, :sights] * weights + np.eye(sights), np.column_stack([innovation, cross[:, sights:]])
    )
    if trouble or not np.isfinite(solved).all():
        raise FloatingPointError("the linearisation is not finite")
    pull, gain = solved[:, 0], solved[:, 1:]
    covariance = joint[sights:, sights:] - cross[:, sights:].T @ gain
    after = Gaussian(
        mean[sights:] + innovation @ gain, (covariance + covariance.T) / 2 + _JITTER * np.eye(size)
    )
    residual = weights * (values - interval.value[:sights])
    return Node(
        start,
        interval,
        before,
        after,
        weights * pull,
        weights[:, None] * gain,
        float(innovation @ pull),
        2 * float(np.log(root.diagonal()).sum()),
        float(residual @ residual + disturbances @ (disturbances / variances)),
        np.count_nonzero(weights),
    )


def begin(
    loop: ClosedLoop,
    label: Label,
    past: Totals,
    start: int,
    prior: Gaussian,
    guess: np.ndarray,
    samples: Samples,
) -> Hypothesis:
    """A hypothesis whose trajectory sets out from `guess` at step `start`."""
    interval = loop.interval(guess, np.zeros(loop.disturbances), loop.steps if start else label.phase)
    return Hypothesis(label, (_filtered(loop, label.rung, start, interval, prior, samples),), past)


def graft(loop: ClosedLoop, seedling: Hypothesis, path: list[np.ndarray], samples: Samples) -> np.ndarray:
    """A starting point for the seedling's prior under which play follows `path`, a game state for each interval.

    A free rollout from a poor guess can fall into another equilibrium and never return. Here each interval starts
    on the path instead (multiple shooting), so the games are solved where the players really were.
    """
    first, still = seedling.nodes[0], np.zeros(loop.disturbances)
    point = first.interval.point[: loop.size].copy()
    for _ in range(_GRAFTS):
        nodes, start, before = [], first.start, first.before
        for state in path:
            point[loop.state] = state
            interval = loop.interval(point, still, loop.steps if nodes else first.interval.steps)
            nodes.append(_filtered(loop, _GRAFT_RUNG, start, interval, before, samples))
            start, before = start + interval.steps, nodes[-1].after
        point = smooth(
            loop,
            replace(seedling, nodes=tuple(nodes), label=seedling.label._replace(rungs=((0, _GRAFT_RUNG),))),
        )[0][: loop.size]
        point[loop.unknowns] = point[loop.unknowns].clip(loop.lower, loop.upper)
    return point


def catch_up(loop: ClosedLoop, hypothesis: Hypothesis, samples: Samples, changed: int) -> Hypothesis:
    """Filter again from step `changed`, and lengthen the trajectory to the latest sample."""
    nodes, rung = list(hypothesis.nodes), hypothesis.label.rung
    for index, node in enumerate(nodes):
        if node.start + node.interval.steps > changed:
            before = nodes[index - 1].after if index else node.before
            nodes[index] = _filtered(loop, rung, node.start, node.interval, before, samples)
    while (start := nodes[-1].start + nodes[-1].interval.steps) < samples.count:
        interval = loop.interval(loop.end(nodes[-1].interval), np.zeros(loop.disturbances), loop.steps)
        nodes.append(_filtered(loop, rung, start, interval, nodes[-1].after, samples))
    return replace(hypothesis, nodes=tuple(nodes))


def smooth(loop: ClosedLoop, hypothesis: Hypothesis) -> list[np.ndarray]:
    """The most likely `[s, w]` of each interval, under the linearisation."""
    variances, adjoint, points = disturbance_variances(loop, hypothesis.label.rung), np.zeros(loop.size), []
    for node in reversed(hypothesis.nodes):
        pulled = np.concatenate([node.pull - node.gain @ adjoint, adjoint]) @ node.interval.jacobian
        adjoint = pulled[: loop.size]
        points.append(
            np.append(node.before.mean + node.before.covariance @ adjoint, variances * pulled[loop.size :])
        )
    return points[::-1]


def refit(loop: ClosedLoop, hypothesis: Hypothesis, samples: Samples) -> tuple[Hypothesis, int]:
    """Try one damped Gauss-Newton step. Returns the better trajectory, and how many intervals were played."""
    old, length = hypothesis.nodes, hypothesis.step_length
    points = [
        node.interval.point + length * (target - node.interval.point)
        for node, target in zip(old, smooth(loop, hypothesis), strict=True)
    ]
    state, before, nodes = points[0][: loop.size], old[0].before, []
    state[loop.unknowns] = state[loop.unknowns].clip(loop.lower, loop.upper)
    cost = _arrival_cost(before, state)
    for node, point in zip(old, points, strict=True):
        interval = loop.interval(state, point[loop.size :], node.interval.steps)
        try:
            nodes.append(_filtered(loop, hypothesis.label.rung, node.start, interval, before, samples))
            state, before, cost = loop.end(interval), nodes[-1].after, cost + nodes[-1].misfit
        except FloatingPointError:
            cost = np.inf
        if cost > hypothesis.trajectory_cost:
            shorter = length / 3 if length > _SHORTEST_STEP else 0.0
            return replace(
                hypothesis, shortfall=hypothesis.promise, step_length=shorter, refits=hypothesis.refits + 1
            ), len(nodes)
    better = replace(
        hypothesis, nodes=tuple(nodes), step_length=min(1.0, 2.5 * length), refits=hypothesis.refits + 1
    )
    return replace(better, shortfall=better.promise), len(nodes)


def states_at(loop: ClosedLoop, interval: Interval, point: np.ndarray) -> np.ndarray:
    """The interval's game states, were it to start from `point`."""
    change = point - interval.point
    return interval.states + np.append(change[loop.state], interval.state_jacobian @ change).reshape(
        interval.steps, -1
    )


def forget(loop: ClosedLoop, hypothesis: Hypothesis, count: int, keep_states: bool) -> Hypothesis:
    """Move the first `count` intervals into the arrival cost."""
    gone, past = hypothesis.nodes[:count], hypothesis.past
    if not gone:
        return hypothesis
    states = past.states
    if keep_states:
        points = smooth(loop, hypothesis)
        states += tuple(
            states_at(loop, node.interval, point) for node, point in zip(gone, points, strict=False)
        )
    surprise = sum(node.surprise for node in gone)
    kept = replace(hypothesis, nodes=hypothesis.nodes[count:])
    # Failed promises about the data that leave must not be forgiven.
    settled = hypothesis.doubt - (kept.doubt if kept.nodes else 0.0)
    totals = Totals(
        past.cost + surprise + sum(node.spread for node in gone) + settled,
        past.surprise + surprise + settled,
        past.seen + sum(node.seen for node in gone),
        max(past.status, *(node.interval.status for node in gone)),
        states,
    )
    return replace(kept, past=totals)
