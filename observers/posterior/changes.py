"""Hypotheses in which some player comes to want or believe something new."""

from collections.abc import Sequence
from contextlib import suppress

from .bank import Effort, best_of, if_finite, leaders_of
from .context import HOPELESS, Context
from .fit import tempered
from .hypothesis import Hypothesis
from .proposals import Variations

_SURPRISE = 3.0  # standard deviations of the innovations' chi-square, from which changes are proposed
_FEWEST_INTERVALS = 3  # in which a change can be placed
_KEPT = 4  # for each family and onset


def _surprising_since(context: Context, best: Hypothesis, review: bool) -> int:
    """The step from which the best hypothesis has fitted badly, or needed exact players to be loose; else 0."""
    surprise = best.surprise[:-1]
    if surprise.max() < _SURPRISE:
        if not (review and best.noise_level > 0) or best.family.is_anchored:
            return 0
        surprise = tempered(context, best, best.noise_level - 1).surprise[:-1]
        if surprise.max() < 0:
            return 0
    # The effect of a change on positions takes a while to rise out of the noise.
    return best.segments[max(len(surprise) - int(surprise.argmax()) - 1, 1)].start


def changes_of_mind(
    context: Context, hypotheses: Sequence[Hypothesis], effort: Effort
) -> tuple[list[Hypothesis], Effort]:
    """For one kind of players: after a surprise; and once a window, a review of the last change."""
    count, best = context.samples.end, best_of(hypotheses)
    review = count % context.window == 0
    resting = count < effort.last_surprise + context.window // 2 and not review
    if context.young or resting or len(best.segments) < _FEWEST_INTERVALS:
        return [], effort
    leaders, step = leaders_of(hypotheses), _surprising_since(context, best, review)
    children = []
    for leader in leaders.values():
        onsets = {sum(segment.start < step for segment in leader.segments[:-1])} - {0}
        if review and leader.label.changes and leader.label.changes[-1][0] == leader.segments[0].start:
            onsets.add(0)
        for onset in onsets:
            with suppress(FloatingPointError):
                found = filter(None, Variations(context, leader).changed_minds(onset, count))
                children += sorted(found, key=lambda child: child.linear_cost)[:_KEPT]
    # Level 2 holds level 1 as a special case, so it can lag far behind only by a failed search.
    highest = leaders[best.family._replace(level=context.request.level)]
    if review and best.label.changes and best.cost < highest.cost - HOPELESS / 2:
        children += if_finite(Variations(context, best).with_free_beliefs)
    return children, effort._replace(last_surprise=count) if step else effort
