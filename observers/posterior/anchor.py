"""The fit for a rough model of the players, which is linearised along the path that the samples alone show.

A fit that moves its own path chases every switch of equilibrium, and where the model is only roughly right it never
settles: a millimetre of noise then changes its answer. Here the path is that of level 0, which is a smooth function of
the samples, and the same for all hypotheses. Styles stay near their prior mean, so only wishes and beliefs move the
tangents. What that misses counts as straying from the plan, which grows with how hard the players manoeuvre.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .bank import Bank, Effort, best_of, if_finite, leaders_of
from .changes import changes_of_mind
from .context import Context, Waypoint
from .fit import beyond_bounds, catch_up, tempered
from .hypothesis import Hypothesis, anchored, refiltered, smoothed, tangent_at
from .proposals import Variations

_REVIEW = 2  # replanning intervals between refits; at every other one, missing hypotheses are made
_SHORTEST_REVIEW = 4  # samples
_SETTLING = 20  # samples, after which later ones no longer move the anchor


def with_anchor(context: Context, bank: Bank, changed: int) -> Bank:
    """With level 0 caught up, from the step at which the samples have changed."""
    if bank.free is None:
        return bank
    free = catch_up(context, bank.free, changed)
    space, first = context.space(free.family), sum(segment.end <= changed - _SETTLING for segment in free.segments)
    points = smoothed(free, first)
    controls = points[:, space.size :][:, : space.strays].reshape(len(points), space.steps, -1).mean(axis=1)
    padded = np.pad(controls * space.stray_size, ((1, 1), (0, 0)), mode="edge")
    activities = np.linalg.norm(padded[:-2] + padded[1:-1] + padded[2:], axis=1) / 3
    recent = {
        segment.start: Waypoint(point[space.state], activity)
        for segment, point, activity in zip(free.segments[first:], points, activities, strict=True)
    }
    # The oldest of these lacks a neighbour, so it stays as it was.
    settled = {segment.start: bank.anchor[segment.start] for segment in free.segments[: first + 1] if first}
    return bank._replace(free=free, anchor=recent | settled)


def refitted(context: Context, hypothesis: Hypothesis) -> Hypothesis:
    """One Gauss-Newton step in the wishes and beliefs, along the anchor as it now stands."""
    family, space = hypothesis.family, context.space(hypothesis.family)
    tolerance, tangents = context.tolerance(family, 0), []
    changed = context.samples.end - _SETTLING
    for segment, point in zip(hypothesis.segments, space.bounded(smoothed(hypothesis)), strict=True):
        start = segment.interval.point + context.tuning.anchored_step * (point - segment.interval.point)
        start = anchored(context, family, start[: space.size], segment.start)
        if np.any(np.abs(start[: len(tolerance)] - segment.interval.point[: len(tolerance)]) > tolerance):
            tangents.append(tangent_at(context, family, start, space.steps, segment.start))
            changed = min(changed, segment.start)
        else:
            tangents.append(segment.tangent)
    hypothesis = refiltered(context, hypothesis, changed, tangents)
    return replace(hypothesis, penalty=beyond_bounds(context, hypothesis))


def _best_temper(context: Context, leader: Hypothesis) -> tuple[int, bool]:
    """(noise level, whether play starts steadily), a step away at most."""
    level, steady = leader.noise_level, leader.label.steady
    tempers = [(level, steady)]
    if context.oldest <= 0 or leader.surprise.max() > 0:
        tempers += [(each, steady) for each in (level - 1, level + 1) if each in leader.noise_levels(context)]
    if context.young and context.priors[leader.family].steady_rows is not None:
        tempers.append((level, not steady))
    return min(tempers, key=lambda temper: tempered(context, leader, *temper).linear_cost)


def _missing(context: Context, hypotheses: Sequence[Hypothesis]) -> Iterator[Hypothesis]:
    """Those that differ from the best in one player's cell."""
    best = best_of(hypotheses)
    around, held = Variations(context, best), {each.label.cells for each in hypotheses}
    for player in around.prior.believers if best.reaches_the_start else ():
        for cell in range(around.prior.cells):
            cells = (*best.label.cells[:player], cell, *best.label.cells[player + 1 :])
            if cells not in held:
                yield from if_finite(around.tried, around.with_cells(cells, player))


def _all_refitted(context: Context, hypotheses: Iterable[Hypothesis]) -> list[Hypothesis]:
    return [new for old in hypotheses for new in if_finite(refitted, context, old)]


def _reviewed(context: Context, hypotheses: Sequence[Hypothesis], *, complete: bool) -> list[Hypothesis]:
    """All refitted, and each family at the temper that suits its best. If `complete`, none is missing."""
    fitted, kept = _all_refitted(context, hypotheses), []
    for family, leader in leaders_of(fitted).items():
        temper = _best_temper(context, leader)
        members = [tempered(context, each, *temper) for each in fitted if each.family == family]
        kept += members + _all_refitted(context, _missing(context, members) if complete else ())
    return kept


def tracked(context: Context, hypotheses: Sequence[Hypothesis], effort: Effort) -> tuple[list[Hypothesis], Effort]:
    """One sample's work. None is put off: many hypotheses tie, and their order would tell left from right."""
    period = max(_REVIEW * context.request.model.replan_every, _SHORTEST_REVIEW)
    reviews, since = divmod(context.samples.end, period)
    kept = list(hypotheses)
    if not since:
        kept = _reviewed(context, kept, complete=reviews % 2 == 0 and context.oldest <= 0)
    if not kept:
        return kept, effort
    children, effort = changes_of_mind(context, kept, effort)
    return kept + _all_refitted(context, children), effort
