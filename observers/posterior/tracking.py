"""One sample's work for exact players.

Game solves, the scarce thing, go first to the hypotheses whose weight could matter, and then to a search for new ones.
What one sample has no time for waits for the next.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .bank import Effort, best_of, if_finite, leaders_of
from .changes import changes_of_mind
from .context import HOPELESS, POOR_FIT, YOUTH, Context
from .fit import catch_up, refit, tempered
from .hypothesis import Hypothesis
from .reduction import are_alike
from .search import Search

_SOLVES = 50  # intervals at each sample
_LONGEST_PAUSE = 3  # intervals between refits
_SLACK_COST = 15.0  # for each such cost behind the best, a hypothesis gets one more tolerance
_GREATEST_SLACK = 3.0
_PROMISING = 30.0  # cost above its family's best, within which a newcomer is refitted
_NEWCOMER_SLACK, _NEWCOMER_REFITS = 1.5, 3
_WAITING = 4  # samples between turns, while another kind of players is far ahead


def tracked(
    context: Context, hypotheses: Sequence[Hypothesis], others: Sequence[Hypothesis], effort: Effort
) -> tuple[list[Hypothesis], Effort]:
    """`others` are those of the other kind of players, if one is weighed."""
    is_far_behind = best_of(hypotheses).cost > best_of([*hypotheses, *others]).cost + HOPELESS
    # Fitting a wrong model is slow, as well as useless. Between its turns it only finishes what it has begun.
    has_turn = not is_far_behind or context.samples.end % _WAITING == 0
    # Samples may have come, or been judged anew, while these waited.
    waiting = [new for old in effort.newcomers for new in if_finite(catch_up, context, old, 0)]
    kept, waiting = _adopted(context, hypotheses, waiting)
    kept = _refitted(context, kept) if has_turn else kept

    search = Search(context, kept, others)
    effort = search.proposed(effort) if has_turn else effort
    while effort.starts and context.has_time:
        kept, unfinished = _adopted(context, kept, search.tried(effort.starts[0]))
        effort, waiting = effort._replace(starts=effort.starts[1:]), waiting + unfinished

    if not is_far_behind:  # That is not for want of a change of mind, or the other kind would be surprised too.
        children, effort = changes_of_mind(context, kept, effort)
        kept, unfinished = _adopted(context, kept, children)
        waiting += unfinished
    return kept, effort._replace(newcomers=tuple(waiting))


def _refitted(context: Context, hypotheses: Sequence[Hypothesis]) -> list[Hypothesis]:
    """Those that are due, longest waiting first, until the sample's solves are spent."""
    leaders, best = leaders_of(hypotheses), best_of(hypotheses)
    refitted, budget = [], _SOLVES
    for hypothesis in sorted(hypotheses, key=lambda each: (each.next_refit, each.cost)):
        if hypothesis.next_refit <= context.samples.end and budget > 0 and context.has_time:
            with suppress(FloatingPointError):
                hypothesis, solved = _refit(context, hypothesis, leaders[hypothesis.family], best)
                budget -= solved
        refitted.append(hypothesis)
    return refitted


def _refit(context: Context, hypothesis: Hypothesis, leader: Hypothesis, best: Hypothesis) -> tuple[Hypothesis, int]:
    """One that is far behind needs only a rough evidence, so it is refitted loosely and seldom."""
    count = context.samples.end
    pause = context.request.model.replan_every * min(1 + count // (YOUTH * context.window), _LONGEST_PAUSE)
    slack = min(1 + max(hypothesis.linear_cost - best.cost, 0.0) / _SLACK_COST, _GREATEST_SLACK)

    present = hypothesis.noise_level
    noise_levels = {present + int(np.sign(leader.noise_level - present))}
    if hypothesis.surprise[-1] > POOR_FIT:
        noise_levels.add(present + 1)
    if hypothesis is leader and count % context.window < pause:
        noise_levels |= {present - 1, present + 1, best.noise_level}
    noise_levels &= set(hypothesis.noise_levels(context)) - {present}
    rivals = [hypothesis, *(tempered(context, hypothesis, level) for level in sorted(noise_levels))]
    hypothesis, solved = refit(context, min(rivals, key=lambda rival: rival.linear_cost), slack)

    behind = hypothesis.linear_cost - best.cost
    if 0 < hypothesis.moving_refits <= context.tuning.eager_refits and behind < HOPELESS:
        pause = 1
    elif behind > 2 * HOPELESS:
        pause *= 2
    return replace(hypothesis, next_refit=count + pause), solved


def _adopted(
    context: Context, hypotheses: Sequence[Hypothesis], newcomers: Sequence[Hypothesis]
) -> tuple[list[Hypothesis], list[Hypothesis]]:
    """A newcomer's first evidence is only a promise, so it is refitted before it counts.

    Returns the hypotheses, and the newcomers for which there was no time.
    """
    leaders, kept = leaders_of(hypotheses), list(hypotheses)
    waiting: list[Hypothesis] = []
    for newcomer in sorted(newcomers, key=lambda each: each.linear_cost):
        worst = leaders[newcomer.family].cost + _PROMISING
        settled = (other for other in kept if not other.moving_refits and other.cost < newcomer.linear_cost)
        if any(are_alike(context, newcomer, other) for other in settled):
            continue
        with suppress(FloatingPointError):
            while newcomer.linear_cost < worst and _is_on_trial(newcomer) and context.has_time:
                newcomer, _ = refit(context, newcomer, _NEWCOMER_SLACK)
            if newcomer.linear_cost < worst:
                (waiting if _is_on_trial(newcomer) else kept).append(newcomer)
    return kept, waiting


def _is_on_trial(newcomer: Hypothesis) -> bool:
    """It is made with one moving refit to its name."""
    return 0 < newcomer.moving_refits <= _NEWCOMER_REFITS
