"""Keep a hypothesis linearised near its own answer: a moving-horizon Gauss-Newton fit.

The fit uses multiple shooting, as one rollout from a slightly wrong start could fall into another equilibrium and
never return. A switch of equilibrium is accepted unless the data speak against it.
"""

from dataclasses import replace

import numpy as np

from ..state_space import Interval, StateSpace
from .context import Context
from .hypothesis import Hypothesis, Tangent, filtered, opening, refiltered, smoothed, tangent_at
from .tuning import Tuning

_EARLY_REFIT = 0.7  # tolerances; intervals that have moved this far are solved along with the rest
_SWITCH_SHARE = 0.15  # of a tangent's measured error, where the equilibrium has switched
_STEP_RECOVERY = 1.5
_GREATEST_PENALTY = 8.0  # for stopping a step short; the same for old tangents
_BOUND_SLACK = 2.0  # standard deviations by which a mean may pass its bound at no cost
_FARTHEST_EXTRAPOLATION = 4.0  # tolerances: a tangent's error is scaled down to one, from at most this many


def _error(space: StateSpace, old: Interval, new: Interval) -> np.ndarray:
    """By how much the old tangent misses the new interval's next game state."""
    return (new.value - old.offset - old.jacobian @ new.point)[-space.size :][space.state]


def _switches(space: StateSpace, old: Interval, new: Interval, tolerance: np.ndarray) -> bool:
    """Whether play jumps between two points. Across a mere bend, both tangents miss on the same side."""
    forth, back = _error(space, old, new), _error(space, new, old)
    return bool(np.any(np.abs(forth - back) > np.abs(forth + back) + tolerance[space.state]))


def _shorter(step_length: float, tuning: Tuning) -> float:
    """If even a short step switches, the states are the cause, and the unknowns may move freely again."""
    return step_length / 2 if step_length > tuning.shortest_step else 1.0


def _held_cost(hypothesis: Hypothesis, tuning: Tuning) -> float:
    held = sum(segment.tangent.held for segment in hypothesis.segments)
    return min(tuning.held_cost * held, _GREATEST_PENALTY)


def catch_up(context: Context, hypothesis: Hypothesis, changed: int) -> Hypothesis:
    """Take in what changed from step `changed` on, and reach the latest sample."""
    space = context.space(hypothesis.family)
    if hypothesis.segments[-1].end > changed:
        hypothesis = refiltered(context, hypothesis, changed)
    while (last := hypothesis.segments[-1]).end < context.samples.end:
        state = hypothesis.latest.mean.copy()
        # These unknowns are known to select the equilibrium that has fitted so far; the mean may not.
        state[space.unknowns] = space.end(last.interval)[space.unknowns]
        tangent = tangent_at(context, hypothesis.family, state, space.steps, last.end)
        segment = filtered(context, hypothesis, last.end, tangent, hypothesis.latest)
        hypothesis = replace(hypothesis, segments=(*hypothesis.segments, segment))
    return hypothesis


def beyond_bounds(context: Context, hypothesis: Hypothesis) -> float:
    """The cost of unknowns that the tangents put further past their bounds than chance would."""
    space = context.space(hypothesis.family)
    unknowns = hypothesis.latest.part(space.unknowns)
    beyond = np.abs(unknowns.mean - unknowns.mean.clip(space.lower, space.upper)) / unknowns.spread
    return float(np.sum(np.maximum(beyond - _BOUND_SLACK, 0.0) ** 2))


def _next_points(context: Context, hypothesis: Hypothesis) -> tuple[np.ndarray, float]:
    """Where to linearise next, and the cost of missing the smoother's answer, at a bound or by a short step."""
    space = context.space(hypothesis.family)
    points = space.bounded(smoothed(hypothesis))
    unknowns = hypothesis.latest.part(space.unknowns)
    cost = beyond_bounds(context, hypothesis)
    if hypothesis.step_length < 1:
        present = np.array([segment.interval.point for segment in hypothesis.segments])
        back = (1 - hypothesis.step_length) * np.median((present - points)[:, space.unknowns], axis=0)
        points[:, space.unknowns] += back
        cost += min(float(back @ np.linalg.solve(unknowns.covariance, back)), _GREATEST_PENALTY)
    return points, cost


def refit(context: Context, hypothesis: Hypothesis, slack: float = 1.0) -> tuple[Hypothesis, int]:
    """Solve again the intervals whose start has moved by over `slack` tolerances. Returns how many there were too."""
    space = context.space(hypothesis.family)
    tuning = context.tuning
    segments = hypothesis.segments
    tolerance = slack * context.tolerance(hypothesis.family, hypothesis.noise_level)
    points, shortfall = _next_points(context, hypothesis)
    moves = points - [segment.tangent.checked for segment in segments]
    vague = tuning.vague_tolerance * hypothesis.step_length * hypothesis.latest.spread[: len(tolerance)]
    vague[space.state] = 0.0
    distances = np.abs(moves[:, : len(tolerance)] / np.maximum(tolerance, vague)).max(axis=1)
    if distances.max() <= 1:
        step_length = min(_STEP_RECOVERY * hypothesis.step_length, 1.0)
        penalty = shortfall + _held_cost(hypothesis, tuning)
        return replace(hypothesis, penalty=penalty, moving_refits=0, step_length=step_length), 0
    if hypothesis.moving_refits > tuning.eager_refits:
        points -= np.nan_to_num(moves, neginf=0.0) / 2

    moved = np.flatnonzero(distances > _EARLY_REFIT)
    switched = [segment.tangent for segment in segments]
    held = switched.copy()
    for index in moved:
        old, point = segments[index].tangent, points[index]
        new = context.interval(hypothesis.family, point, old.interval.steps, segments[index].start)
        error = _error(space, old.interval, new) / np.clip(distances[index], 1, _FARTHEST_EXTRAPOLATION)
        if _switches(space, old.interval, new, tolerance):
            error *= _SWITCH_SHARE * tuning.linearisation_error
            switched[index] = Tangent(new, point, held=False, error=error)
            held[index] = Tangent(old.interval, point, held=True, error=error)
        else:
            error *= tuning.linearisation_error
            switched[index] = held[index] = Tangent(new, point, held=False, error=error)

    changed = segments[moved[0]].start
    better = refiltered(context, hypothesis, changed, switched)
    if any(held[index].held for index in moved):
        unswitched = refiltered(context, hypothesis, changed, held)
        if better.linear_cost > unswitched.linear_cost + tuning.plainly_worse:
            better = replace(unswitched, step_length=_shorter(hypothesis.step_length, tuning))
    gain = max(hypothesis.linear_cost - better.linear_cost, 0.0)
    penalty = tuning.unconfirmed_gain * gain + shortfall + _held_cost(better, tuning)
    return replace(better, penalty=penalty, moving_refits=hypothesis.moving_refits + 1), len(moved)


def converged(context: Context, hypothesis: Hypothesis, slack: float, refits: int) -> Hypothesis:
    for _ in range(refits):
        hypothesis, solved = refit(context, hypothesis, slack)
        if not solved:
            break
    return hypothesis


def tempered(context: Context, hypothesis: Hypothesis, noise_level: int, steady: bool | None = None) -> Hypothesis:
    """The same tangents, for players who stray by another amount over all that is remembered, or start otherwise."""
    label, past = hypothesis.label, hypothesis.past
    first, *rest = hypothesis.segments
    if steady is not None and hypothesis.reaches_the_start:
        label = label._replace(steady=steady)
    if (noise_level, label) == (hypothesis.noise_level, hypothesis.label):
        return hypothesis
    if hypothesis.reaches_the_start:
        before, past = opening(context, label, noise_level)
        first = first._replace(update=first.update._replace(before=before))
    elif abs(noise_level) > abs(hypothesis.noise_level):
        past = past._replace(cost=past.cost + context.ladder(label.family).cost)
    segments = (first, *rest)
    changed = replace(hypothesis, label=label, segments=segments, noise_level=noise_level, past=past, moving_refits=1)
    return refiltered(context, changed, first.start)
