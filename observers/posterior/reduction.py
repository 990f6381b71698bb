"""Keep the bank small: prune what is hopeless, merge what is alike, and forget what is old."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from .bank import best_of, leaders_of
from .context import Context
from .hypothesis import Hypothesis, forget


def are_alike(context: Context, one: Hypothesis, other: Hypothesis) -> bool:
    """Whether two explanations differ in nothing that matters. How play began soon stops mattering."""
    if one.family != other.family or one.label.cells != other.label.cells:
        return False
    if context.young and (one.label.phase != other.label.phase or one.label.steady != other.label.steady):
        return False
    unknowns = context.space(one.family).unknowns
    gaps = np.abs(one.latest.mean - other.latest.mean)[unknowns]
    spreads = np.minimum(one.latest.spread, other.latest.spread)[unknowns]
    tolerance = context.tolerance(one.family, one.noise_level)[unknowns]
    return bool(np.all(gaps < tolerance + context.settings.merge_distance * spreads))


def reduced(context: Context, hypotheses: Sequence[Hypothesis], level: int) -> list[Hypothesis]:
    """Every family keeps its best. Only those of the observer's `level` need more, for their intervals."""
    settings, leaders = context.settings, leaders_of(hypotheses)
    # The search needs parents that reach back to the first sample.
    parents = leaders_of(hypothesis for hypothesis in hypotheses if hypothesis.reaches_the_start)
    kept = list({id(hypothesis): hypothesis for hypothesis in (*leaders.values(), *parents.values())}.values())
    counts = Counter(hypothesis.family.drivers for hypothesis in kept)
    for hypothesis in sorted(hypotheses, key=lambda each: each.cost):
        drivers = hypothesis.family.drivers
        rival = leaders[hypothesis.family]
        if hypothesis.family.level != level:
            rival = best_of(leader for leader in leaders.values() if leader.family.drivers == drivers)
        hopeful = hypothesis.linear_cost < rival.cost + settings.hopeless_cost
        has_room = counts[drivers] < settings.most_hypotheses
        if hopeful and has_room and not any(are_alike(context, hypothesis, other) for other in kept):
            kept.append(hypothesis)
            counts[drivers] += 1
    return kept


def without_hopeless_drivers(context: Context, hypotheses: Sequence[Hypothesis]) -> list[Hypothesis]:
    """Exact drivers are a special case of individual ones, so they can be given up; the reverse is never safe."""
    individual = [hypothesis for hypothesis in hypotheses if hypothesis.family.drivers == "individual"]
    exact = [hypothesis for hypothesis in hypotheses if hypothesis.family.drivers == "exact"]
    if individual and exact and best_of(exact).cost > best_of(individual).cost + context.settings.abandon_cost:
        return individual
    return list(hypotheses)


def without_old_intervals(context: Context, hypothesis: Hypothesis) -> Hypothesis:
    oldest = context.samples.end - context.settings.memory * context.window
    return forget(context, hypothesis, sum(segment.start < oldest for segment in hypothesis.segments[:-1]))
