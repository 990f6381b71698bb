"""One explanation of the data: the closed loop, linearised interval by interval.

A Kalman filter over those intervals gives the posterior and the evidence, and takes in each sample without solving
a game. What leaves the horizon stays in the first interval's prior, as an arrival cost.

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

_JITTER = 1e-10
# A held interval, or a step cut short, leaves the evidence resting on a tangent, which could flatter it.
_HELD_COST, _MOST_HELD, _FORGOTTEN_HELD_COST = 2.0, 4, 0.5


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

    After a leap that the data cannot judge yet, `rival` is the tangent from before it. `miss` is the tangent's
    measured error in the next state, which counts as noise: near a change of equilibrium it is far from small.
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
    rung: int = 0  # how far the noise is loosened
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
        return self.hope + self.doubt + _HELD_COST * min(sum(node.piece.held for node in self.nodes), _MOST_HELD)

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
    return Node(
        start, piece, before, after, solved[:, 0], solved[:, 1:], surprise, cost, int(np.count_nonzero(weights))
    )


def piece_at(loop: ClosedLoop, state: np.ndarray, steps: int, time: int) -> Piece:
    interval = loop.interval(loop.bounded(state), np.zeros(loop.disturbances), steps, time)
    return Piece(interval, interval.point)


def refiltered(
    loop: ClosedLoop, hypothesis: Hypothesis, samples: Samples, changed: int, pieces: list[Piece] | None = None
) -> Hypothesis:
    """Filtered again from step `changed`, with other pieces if they are given."""
    nodes = list(hypothesis.nodes)
    for index, node in enumerate(nodes):
        if node.end > changed:
            before, piece = (nodes[index - 1].after if index else node.before, pieces[index] if pieces else node.piece)
            nodes[index] = filtered(loop, hypothesis.rung, node.start, piece, before, samples)
    return replace(hypothesis, nodes=tuple(nodes))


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


def states_at(loop: ClosedLoop, interval: Interval, point: np.ndarray) -> np.ndarray:
    """The interval's game states, were it to start from `point`."""
    change = point - interval.point
    return interval.states + np.append(change[loop.state], interval.state_jacobian @ change).reshape(interval.steps, -1)


def smoothed_states(loop: ClosedLoop, hypothesis: Hypothesis, count: int | None = None) -> list[np.ndarray]:
    """The game states of the first `count` intervals."""
    return [
        states_at(loop, n.interval, point)
        for n, point in zip(hypothesis.nodes[:count], smooth(loop, hypothesis), strict=False)
    ]


def forget(loop: ClosedLoop, hypothesis: Hypothesis, count: int, keep_states: bool) -> Hypothesis:
    """Move the first `count` intervals into the arrival cost."""
    gone, past = hypothesis.nodes[:count], hypothesis.past
    if not gone:
        return hypothesis
    totals = Totals(
        past.cost + sum(node.cost + _FORGOTTEN_HELD_COST * node.piece.held for node in gone),
        past.surprise + sum(node.surprise for node in gone),
        past.seen + sum(node.seen for node in gone),
        max(past.status, *(node.interval.status for node in gone)),
        (*past.states, *smoothed_states(loop, hypothesis, count)) if keep_states else (),
    )
    return replace(hypothesis, nodes=hypothesis.nodes[count:], past=totals)
