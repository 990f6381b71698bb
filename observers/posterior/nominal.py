"""The fit for a rough model of the players, which is linearised along a nominal path: the one that the samples show.

A fit that moves its own path chases every switch of equilibrium, and where the model is only roughly right it never
settles: a millimetre of noise then changes its answer. Here the path is that of level 0, which is a smooth function of
the samples, and the same for all hypotheses. Styles stay near their prior mean, so only wishes and beliefs move the
tangents. What that misses counts as straying from the plan, which grows with how hard the players manoeuvre.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .bank import Bank, if_finite, leaders_of
from .context import REVIEW, Context, Waypoint
from .fit import beyond_bounds, catch_up, with_best_noise
from .hypothesis import Hypothesis, on_the_nominal_path, refiltered, smoothed, tangent_at
from .jumps import with_best_jumps
from .proposals import Variations

_SLACK = 1.5  # tolerances


def with_nominal_path(context: Context, bank: Bank, changed: int) -> Bank:
    """With level 0 caught up, from the step at which the samples have changed. Those a window later move nothing."""
    if bank.free is None:
        return bank
    free = catch_up(context, bank.free, changed)
    space, first = context.space(free.family), sum(segment.end <= changed - context.window for segment in free.segments)
    points = smoothed(free, first)
    controls = points[:, space.size :][:, space.strays].reshape(len(points), space.steps, -1).mean(axis=1)
    padded = np.pad(controls * space.stray_size, ((1, 1), (0, 0)), mode="edge")
    activities = np.linalg.norm(padded[:-2] + padded[1:-1] + padded[2:], axis=1) / 3
    recent = {
        segment.start: Waypoint(point[space.state], activity)
        for segment, point, activity in zip(free.segments[first:], points, activities, strict=True)
    }
    # The oldest of these lacks a neighbour, so it stays as it was.
    settled = {segment.start: bank.nominal[segment.start] for segment in free.segments[: first + 1] if first}
    return bank._replace(free=free, nominal=recent | settled)


def refitted(context: Context, hypothesis: Hypothesis) -> Hypothesis:
    """Half a Gauss-Newton step in the wishes and beliefs, as a full one can swing across a switch of equilibrium."""
    family, space = hypothesis.family, context.space(hypothesis.family)
    tolerance, tangents = _SLACK * context.tolerance(family), []
    changed = context.samples.end - context.window
    for segment, point in zip(hypothesis.segments, space.bounded(smoothed(hypothesis)), strict=True):
        start = (segment.interval.point + point) / 2
        start = on_the_nominal_path(context, family, start[: space.size], segment.start)
        if np.any(np.abs(start[: len(tolerance)] - segment.interval.point[: len(tolerance)]) > tolerance):
            tangents.append(tangent_at(context, hypothesis.label, start, space.steps, segment.start))
            changed = min(changed, segment.start)
        else:
            tangents.append(segment.tangent)
    hypothesis = refiltered(context, hypothesis, changed, tangents)
    return replace(hypothesis, penalty=beyond_bounds(context, hypothesis))


def _missing(context: Context, hypotheses: Sequence[Hypothesis]) -> Iterator[Hypothesis]:
    """Those that differ from a family's best in one player's cell."""
    held = {(each.family, each.label.cells) for each in hypotheses}
    for around in (Variations(context, leader) for leader in leaders_of(hypotheses).values()):
        for player in around.prior.believers if around.parent.reaches_the_start else ():
            for start in (around.with_cell(player, cell) for cell in range(around.prior.cells)):
                if (start.parent, start.label.cells) not in held:
                    yield from if_finite(around.tried, start)


def _all_refitted(context: Context, hypotheses: Iterable[Hypothesis]) -> list[Hypothesis]:
    return [new for old in hypotheses for new in if_finite(refitted, context, old)]


def tracked(context: Context, hypotheses: Sequence[Hypothesis]) -> list[Hypothesis]:
    """One sample's work. None is put off: many hypotheses tie, and their order would tell left from right."""
    reviews, since = divmod(context.samples.end, 2 * REVIEW)
    if since:
        return list(hypotheses)
    kept = _all_refitted(context, hypotheses if context.young else with_best_jumps(context, hypotheses))
    kept = with_best_noise(context, kept)
    is_complete = reviews > 1 and reviews.bit_count() == 1 and context.oldest <= 0  # whenever the data have doubled
    return kept + _all_refitted(context, _missing(context, kept) if is_complete else ())
