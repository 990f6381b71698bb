"""One explanation of the data: a moving-horizon Gauss-Newton fit with an arrival cost.

A hypothesis holds the closed loop linearised interval by interval. A Kalman filter over those intervals gives the
posterior and the evidence, and takes in each sample without solving a game. `refit` linearises again at the
smoother's answer, which is a Gauss-Newton step with multiple shooting: one rollout from a slightly wrong start could
fall into another equilibrium and never return. What leaves the horizon stays in the first interval's prior.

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
from .knobs import K

_JITTER = 1e-10
_LEAP = K("LEAP", 1.0)  # tolerances by which an interval may miss its linear prediction within one equilibrium
_HELD_COST = K("HELD", 2.0)
_PLAINLY_WORSE = K("PW", 3.0)
_UNDECIDED = 4  # intervals, after which positions have shown which equilibrium was played


class Gaussian(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


class Label(NamedTuple):
    """Which component of the prior a hypothesis stands for."""

    level: int
    cells: tuple[int, ...]  # for each player: the part of the prior that its beliefs are in
    phase: int  # steps in the first interval
    steady: bool  # whether play starts steadily
    jumps: tuple[tuple[int, int], ...] = ()  # (step, player) of the latest changes of mind


class Piece(NamedTuple):
    """An interval in use. It is `held` if the game, solved at `checked`, leapt to an equilibrium that fits worse.

    After a leap that the data cannot judge yet, `rival` is the tangent from before it.
    """

    interval: Interval
    checked: np.ndarray
    held: bool = False
    rival: Interval | None = None
    miss: np.ndarray | None = None


class Node(NamedTuple):
    """A piece, filtered."""

    start: int
    piece: Piece
    before: Gaussian
    after: Gaussian
    pull: np.ndarray  # the innovation, times the inverse of its covariance
    gain: np.ndarray
    surprise: float  # the innovation's chi-square
    cost: float
    seen: int

    @property
    def interval(self) -> Interval:
        return self.piece.interval

    @property
    def end(self) -> int:
        return self.start + self.piece.interval.steps


class Totals(NamedTuple):
    """Of the prior, and of the intervals that have left the horizon."""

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
    rung: int = 0  # how far the control noise is loosened
    doubt: float = 0.0  # what the last refit saved. It counts once another refit confirms it
    restless: int = 1  # refits in a row that still moved the answer
    stride: float = 1.0  # the share of a Gauss-Newton step that the unknowns take
    due: int = 0  # the sample count at which to refit next

    @cached_property
    def hope(self) -> float:
        return self.past.cost + sum(node.cost for node in self.nodes)

    @cached_property
    def cost(self) -> float:
        """-2 log of prior weight times evidence."""
        return self.hope + self.doubt + _HELD_COST * min(sum(node.piece.held for node in self.nodes), 4)

    @property
    def status(self) -> int:
        return max(self.past.status, *(node.interval.status for node in self.nodes))


def filtered(loop: ClosedLoop, rung: int, start: int, piece: Piece, before: Gaussian, samples: Samples) -> Node:
    interval, size = piece.interval, loop.size
    values, weights = samples.between(start, start + interval.steps)
    sights, by_state, by_noise = len(values), interval.jacobian[:, :size], interval.jacobian[:, size:]
    mean = interval.offset + by_state @ before.mean
    joint = by_state @ before.covariance @ by_state.T + (by_noise * loop.variances[rung]) @ by_noise.T
    # In units of the noise, a missing sample is a row of zeros.
    cross = joint[:sights] * weights[:, None]
    system, cross = cross[:, :sights] * weights, cross[:, sights - 1 :]
    system.flat[:: sights + 1] += 1.0
    cross[:, 0] = weights * (values - mean[:sights])
    root, solved, trouble = lapack.dposv(system, cross)
    products = cross.T @ solved
    covariance = joint[sights:, sights:] - products[1:, 1:]
    covariance = (covariance + covariance.T) / 2
    covariance.flat[:: size + 1] += _JITTER
    if piece.miss is not None:
        covariance[loop.state, loop.state] += piece.miss[:, None] * piece.miss
    if trouble or not np.isfinite(covariance.sum() + products[0, 0]):
        raise FloatingPointError("the linearisation is not finite")
    solved *= weights[:, None]
    surprise = float(products[0, 0])
    cost = surprise + 2 * float(np.log(root.diagonal()).sum())
    after = Gaussian(mean[sights:] + products[0, 1:], covariance)
    return Node(start, piece, before, after, solved[:, 0], solved[:, 1:], surprise, cost, np.count_nonzero(weights))


def piece_at(loop: ClosedLoop, state: np.ndarray, steps: int) -> Piece:
    interval = loop.interval(loop.bounded(state), np.zeros(loop.disturbances), steps)
    return Piece(interval, interval.point)


def refiltered(loop: ClosedLoop, hypothesis: Hypothesis, samples: Samples, changed: int, pieces: list[Piece] | None = None) -> Hypothesis:
    """Filtered again from step `changed`, with other pieces if they are given."""
    nodes = list(hypothesis.nodes)
    for index, node in enumerate(nodes):
        if node.end > changed:
            before, piece = nodes[index - 1].after if index else node.before, pieces[index] if pieces else node.piece
            nodes[index] = filtered(loop, hypothesis.rung, node.start, piece, before, samples)
    return replace(hypothesis, nodes=tuple(nodes))


def _leap_undone(loop: ClosedLoop, hypothesis: Hypothesis, samples: Samples) -> Hypothesis:
    """Without its recent leaps, if the samples since then speak against them."""
    nodes = hypothesis.nodes
    doubtful = [index for index in range(max(len(nodes) - _UNDECIDED, 0), len(nodes)) if nodes[index].piece.rival]
    if not doubtful or samples.count < nodes[doubtful[0]].start + 4:
        return hypothesis
    pieces = [node.piece for node in nodes]
    for index in doubtful:
        pieces[index] = Piece(pieces[index].rival or pieces[index].interval, np.full_like(pieces[index].checked, np.inf), held=True)
    undone = refiltered(loop, hypothesis, samples, nodes[doubtful[0]].start, pieces)
    if undone.hope > hypothesis.hope - _PLAINLY_WORSE:
        return hypothesis
    return replace(undone, stride=hypothesis.stride / 2, due=0)


def catch_up(loop: ClosedLoop, hypothesis: Hypothesis, samples: Samples, changed: int, tolerance: np.ndarray) -> Hypothesis:
    """Take in what changed from step `changed` on, and reach the latest sample."""
    if hypothesis.nodes[-1].end > changed:
        hypothesis = _leap_undone(loop, refiltered(loop, hypothesis, samples, changed), samples)
    while (tip := hypothesis.nodes[-1]).end < samples.count:
        state = tip.after.mean.copy()
        # These beliefs are known to select the equilibrium that has fitted so far; the mean may not.
        state[loop.unknowns] = loop.end(tip.interval)[loop.unknowns]
        piece = piece_at(loop, state, loop.steps)
        if tip.interval.steps == loop.steps and _leaps(loop, tip.interval, piece.interval, tolerance):
            piece = piece._replace(rival=tip.piece.rival is None and tip.interval or None)
        elif any(node.piece.rival is None for node in hypothesis.nodes[-_UNDECIDED:]):
            piece = piece._replace(rival=tip.piece.rival)
        node = filtered(loop, hypothesis.rung, tip.end, piece, tip.after, samples)
        hypothesis = replace(hypothesis, nodes=(*hypothesis.nodes, node))
    return hypothesis


def smooth(loop: ClosedLoop, hypothesis: Hypothesis) -> np.ndarray:
    """The most likely `[s, w]` of each interval, under the linearisation."""
    size, adjoint = loop.size, np.zeros(loop.size)
    points = np.empty((len(hypothesis.nodes), size + loop.disturbances))
    for point, node in zip(points[::-1], reversed(hypothesis.nodes), strict=True):
        point[:] = np.concatenate([node.pull - node.gain @ adjoint, adjoint]) @ node.interval.jacobian
        adjoint = point[:size].copy()
        point[:size] = node.before.mean + node.before.covariance @ adjoint
    points[:, size:] *= loop.variances[hypothesis.rung]
    return points


def _leaps(loop: ClosedLoop, old: Interval, new: Interval, tolerance: np.ndarray) -> bool:
    """Whether play jumps between two points. Across a bend, each tangent misses the other point on the same side."""
    ends = slice(-loop.size, loop.state.stop - loop.size)
    forth, back = ((b.value - a.offset - a.jacobian @ b.point)[ends] / tolerance[loop.state] for a, b in ((old, new), (new, old)))
    return bool(np.any(np.abs(forth - back) > np.abs(forth + back) + _LEAP))


def refit(loop: ClosedLoop, hypothesis: Hypothesis, samples: Samples, tolerance: np.ndarray) -> tuple[Hypothesis, int]:
    """Solve again the intervals whose start has moved by over `tolerance`. Returns how many there were too."""
    nodes, points = hypothesis.nodes, loop.bounded(smooth(loop, hypothesis))
    stride, part = hypothesis.stride, loop.unknowns
    if stride < 1:
        anchor = np.median([node.interval.point[part] - point[part] for node, point in zip(nodes, points, strict=True)], axis=0)
        points[:, part] += (1 - stride) * anchor
    moves = points - [node.piece.checked for node in nodes]
    # While an unknown is vague, its mean wanders, and following it closely would only waste solves.
    vague = K("VG", 0.5) * np.sqrt(nodes[-1].after.covariance.diagonal()[: len(tolerance)])
    vague[loop.state] = 0.0
    distances = np.abs(moves[:, : len(tolerance)] / np.maximum(tolerance, vague * stride)).max(axis=1)
    shortfall = 0.0
    if stride < 1:
        shortfall = min((1 - stride) ** 2 * float(anchor @ np.linalg.solve(nodes[-1].after.covariance[part, part], anchor)), K("SF", 8.0))
    if distances.max() <= 1:
        return replace(hypothesis, doubt=shortfall, restless=0, stride=min(1.5 * stride, 1.0)), 0
    if hypothesis.restless > 3:  # Full steps can swing for ever across the edge of a constraint.
        points -= np.nan_to_num(moves, neginf=0.0) / 2
    moved = np.flatnonzero(distances > K("MV", 0.7))
    fresh, wary = [node.piece for node in nodes], [node.piece for node in nodes]
    for index in moved:
        old, point = nodes[index].piece, points[index]
        new = loop.interval(point[: loop.size], point[loop.size :], old.interval.steps)
        miss = (new.value - old.interval.offset - old.interval.jacobian @ point)[-loop.size :][loop.state]
        miss = K("MS", 1.0) * miss / np.clip(distances[index], 1, 4)
        if _leaps(loop, old.interval, new, tolerance):
            miss = K("ML", 0.15) * miss
            fresh[index], wary[index] = Piece(new, point, rival=None if old.rival else old.interval, miss=miss), Piece(old.interval, point, held=True, miss=miss)
        else:
            fresh[index] = wary[index] = Piece(new, point, rival=old.rival, miss=miss)
    better = refiltered(loop, hypothesis, samples, nodes[moved[0]].start, fresh)
    if any(wary[index].held for index in moved):
        held = refiltered(loop, hypothesis, samples, nodes[moved[0]].start, wary)
        if better.hope > held.hope + _PLAINLY_WORSE:
            better = replace(held, stride=max(stride / 2, 0.1))
    doubt = max(hypothesis.hope - better.hope, 0.0) + shortfall
    return replace(better, doubt=doubt, restless=hypothesis.restless + 1), len(moved)


def states_at(loop: ClosedLoop, interval: Interval, point: np.ndarray) -> np.ndarray:
    """The interval's game states, were it to start from `point`."""
    change = point - interval.point
    return interval.states + np.append(change[loop.state], interval.state_jacobian @ change).reshape(interval.steps, -1)


def smoothed_states(loop: ClosedLoop, hypothesis: Hypothesis, count: int | None = None) -> list[np.ndarray]:
    """The game states of the first `count` intervals."""
    return [states_at(loop, n.interval, point) for n, point in zip(hypothesis.nodes[:count], smooth(loop, hypothesis), strict=False)]


def forget(loop: ClosedLoop, hypothesis: Hypothesis, count: int, keep_states: bool) -> Hypothesis:
    """Move the first `count` intervals into the arrival cost."""
    gone, past = hypothesis.nodes[:count], hypothesis.past
    if not gone:
        return hypothesis
    totals = Totals(
        past.cost + sum(node.cost + K("HP", 0.5) * node.piece.held for node in gone),
        past.surprise + sum(node.surprise for node in gone),
        past.seen + sum(node.seen for node in gone),
        max(past.status, *(node.interval.status for node in gone)),
        (*past.states, *smoothed_states(loop, hypothesis, count)) if keep_states else (),
    )
    return replace(hypothesis, nodes=hypothesis.nodes[count:], past=totals)
