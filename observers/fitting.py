"""Keep a hypothesis linearised near its own answer: a moving-horizon Gauss-Newton fit.

The fit uses multiple shooting, as one rollout from a slightly wrong start could fall into another equilibrium and
never return. Where the selected equilibrium switches, play leaps; a leap is accepted unless the data speak against it.
"""

from dataclasses import replace

import numpy as np

from .closed_loop import ClosedLoop, Interval
from .hypothesis import Hypothesis, Piece, filtered, piece_at, refiltered, smooth
from .samples import Samples

_LEAP = 1.0  # tolerances by which an interval may miss its linear prediction within one equilibrium
_LEAP_AS_NOISE = 0.15
_PLAINLY_WORSE = 3.0
_UNDECIDED = 4  # intervals, after which positions have shown which equilibrium was played
_SHORTEST_STRIDE = 0.2
_MOST_SHORTFALL = 8.0


def _miss(loop: ClosedLoop, old: Interval, new: Interval) -> np.ndarray:
    """By how much the old tangent misses the new interval's next state."""
    return (new.value - old.offset - old.jacobian @ new.point)[-loop.size :][loop.state]


def _leaps(loop: ClosedLoop, old: Interval, new: Interval, tolerance: np.ndarray) -> bool:
    """Whether play jumps between two points. Across a bend, both tangents miss on the same side."""
    forth, back = _miss(loop, old, new), _miss(loop, new, old)
    return bool(np.any(np.abs(forth - back) > np.abs(forth + back) + _LEAP * tolerance[loop.state]))


def _shorter(stride: float) -> float:
    """If even a short step leaps, the states are the cause and not the unknowns, which may then move freely again."""
    return stride / 2 if stride > _SHORTEST_STRIDE else 1.0


def _leap_undone(loop: ClosedLoop, hypothesis: Hypothesis, samples: Samples) -> Hypothesis:
    """Without its recent leaps, if the samples since then speak against them."""
    pieces, since = [node.piece for node in hypothesis.nodes], samples.end
    for index, node in list(enumerate(hypothesis.nodes))[-_UNDECIDED:]:
        if node.piece.rival:
            pieces[index] = Piece(node.piece.rival, np.full_like(node.piece.checked, np.inf), held=True)
            since = min(since, node.start)
    if samples.end <= since + loop.steps:
        return hypothesis
    undone = refiltered(loop, hypothesis, samples, since, pieces)
    if undone.hope > hypothesis.hope - _PLAINLY_WORSE:
        return hypothesis
    return replace(undone, stride=_shorter(hypothesis.stride), due=0)


def catch_up(
    loop: ClosedLoop, hypothesis: Hypothesis, samples: Samples, changed: int, tolerance: np.ndarray
) -> Hypothesis:
    """Take in what changed from step `changed` on, and reach the latest sample."""
    if hypothesis.nodes[-1].end > changed:
        hypothesis = _leap_undone(loop, refiltered(loop, hypothesis, samples, changed), samples)
    while (tip := hypothesis.nodes[-1]).end < samples.end:
        state = tip.after.mean.copy()
        # These beliefs are known to select the equilibrium that has fitted so far; the mean may not.
        state[loop.unknowns] = loop.end(tip.interval)[loop.unknowns]
        piece = piece_at(loop, state, loop.steps, tip.end)
        if tip.interval.steps == loop.steps and _leaps(loop, tip.interval, piece.interval, tolerance):
            piece = piece._replace(rival=None if tip.piece.rival else tip.interval)
        elif any(node.piece.rival is None for node in hypothesis.nodes[-_UNDECIDED:]):
            piece = piece._replace(rival=tip.piece.rival)
        node = filtered(loop, hypothesis.rung, tip.end, piece, tip.after, samples)
        hypothesis = replace(hypothesis, nodes=(*hypothesis.nodes, node))
    return hypothesis


def _next_points(loop: ClosedLoop, hypothesis: Hypothesis) -> tuple[np.ndarray, float]:
    """Where to linearise next, and the cost of missing the smoother's answer, at a bound or by a short step."""
    nodes, part, points = hypothesis.nodes, loop.unknowns, loop.bounded(smooth(loop, hypothesis))
    mean, spread = nodes[-1].after.mean[part], np.sqrt(nodes[-1].after.covariance.diagonal()[part])
    beyond = float(np.sum(np.maximum(np.abs(mean - mean.clip(loop.lower, loop.upper)) / spread - 2, 0.0) ** 2))
    if hypothesis.stride == 1:
        return points, beyond
    back = (1 - hypothesis.stride) * np.median([node.interval.point[part] for node in nodes] - points[:, part], axis=0)
    points[:, part] += back
    shortfall = float(back @ np.linalg.solve(nodes[-1].after.covariance[part, part], back))
    return points, beyond + min(shortfall, _MOST_SHORTFALL)


def refit(loop: ClosedLoop, hypothesis: Hypothesis, samples: Samples, tolerance: np.ndarray) -> tuple[Hypothesis, int]:
    """Solve again the intervals whose start has moved by over `tolerance`. Returns how many there were too."""
    nodes, stride, (points, shortfall) = hypothesis.nodes, hypothesis.stride, _next_points(loop, hypothesis)
    moves = points - [node.piece.checked for node in nodes]
    # While an unknown is vague, its mean wanders, and following it closely would only waste solves.
    vague = stride / 2 * np.sqrt(nodes[-1].after.covariance.diagonal()[: len(tolerance)])
    vague[loop.state] = 0.0
    distances = np.abs(moves[:, : len(tolerance)] / np.maximum(tolerance, vague)).max(axis=1)
    if distances.max() <= 1:
        return replace(hypothesis, doubt=shortfall, restless=0, stride=min(1.5 * stride, 1.0)), 0
    if hypothesis.restless > 3:  # Full steps can swing for ever across the edge of a constraint.
        points -= np.nan_to_num(moves, neginf=0.0) / 2
    moved = np.flatnonzero(distances > 0.7)
    bold, wary = [node.piece for node in nodes], [node.piece for node in nodes]
    for index in moved:
        old, point = nodes[index].piece, points[index]
        new = loop.interval(point[: loop.size], point[loop.size :], old.interval.steps, nodes[index].start)
        miss = _miss(loop, old.interval, new) / np.clip(distances[index], 1, 4)
        if _leaps(loop, old.interval, new, tolerance):
            bold[index] = Piece(new, point, rival=None if old.rival else old.interval, miss=_LEAP_AS_NOISE * miss)
            wary[index] = Piece(old.interval, point, held=True, miss=_LEAP_AS_NOISE * miss)
        else:
            bold[index] = wary[index] = Piece(new, point, rival=old.rival, miss=miss)
    better = refiltered(loop, hypothesis, samples, nodes[moved[0]].start, bold)
    if any(wary[index].held for index in moved):
        held = refiltered(loop, hypothesis, samples, nodes[moved[0]].start, wary)
        if better.hope > held.hope + _PLAINLY_WORSE:
            better = replace(held, stride=_shorter(stride))
    doubt = max(hypothesis.hope - better.hope, 0.0) + shortfall
    return replace(better, doubt=doubt, restless=hypothesis.restless + 1), len(moved)
