"""Where hypotheses come from: cells of the prior at the start, and variations on the best one later."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import qmc

from .closed_loop import ClosedLoop
from .hypothesis import Gaussian, Hypothesis, Label, Totals, begin, catch_up, forget, graft, smooth
from .samples import Samples

TOP_RUNG = 4
_FLAT_SPREAD = 12**-0.5  # the standard deviation of a flat prior, over its range
# -2 log prior odds of each variation.
_LOOSER_COST = 6.0
_JUMP_COST = 12.0
_JUMP_CELLS = 4


@cache
def _cells(count: int, dimensions: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Gaussian cells that add up to a flat prior on the unit cube: points in them, their centres, their spread."""
    power = int(np.ceil(np.log2(count)))
    points = qmc.Sobol(dimensions, scramble=False).random_base2(power)[:count] + 0.5 / 2**power
    spread = min(0.5 * count ** (-1 / dimensions), _FLAT_SPREAD)
    # In many dimensions a few cells cannot tile the cube. Each then covers all of it, from its own starting point.
    return points, 0.5 + (points - 0.5) * np.sqrt(1 - (spread / _FLAT_SPREAD) ** 4), spread


def _cell(
    count: int, cell: int, cut: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, ...]:
    """A starting guess, a mean and a standard deviation for unknowns of which `cut` are cut into cells."""
    guess, mean, spread = np.tile([[0.5], [0.5], [_FLAT_SPREAD]], len(cut))
    if cut.any():
        points, centres, spread[cut] = _cells(count, int(cut.sum()))
        guess[cut], mean[cut] = points[cell], centres[cell]
    span = upper - lower
    return lower + span * guess, lower + span * mean, span * spread


def cell_count(loop: ClosedLoop) -> int:
    """Own parameters show far more plainly than beliefs, so level 1 needs fewer cells."""
    return loop.model.hypotheses if loop.tying.is_belief.any() else max(loop.model.hypotheses // 4, 1)


def _playing(loop: ClosedLoop) -> np.ndarray:
    return ~np.isin(loop.tying.holder, loop.model.outsiders)


def from_cell(
    loop: ClosedLoop, label: Label, state: Gaussian, ranges: tuple[np.ndarray, np.ndarray], samples: Samples
) -> Hypothesis:
    ties, count = loop.tying, cell_count(loop)
    shared = np.broadcast_to(loop.model.common_knowledge, loop.model.parameter_shape).ravel()[ties.parameter]
    cut = ties.is_belief & _playing(loop) if ties.is_belief.any() else ~shared.astype(bool)
    guess, mean, spread = _cell(count, label.cell, cut, *(bound[ties.parameter] for bound in ranges))
    errors = np.zeros(loop.size - loop.unknowns.stop)
    prior = Gaussian(
        np.concatenate([state.mean, mean, errors]),
        block_diag(state.covariance, np.diag(spread**2), *loop.error_covariances),
    )
    past = Totals(cost=2 * np.log(count * loop.steps))
    return begin(loop, label, past, 0, prior, np.concatenate([state.mean, guess, errors]), samples)


def grown(
    loop: ClosedLoop, seedling: Hypothesis, samples: Samples, path: list[np.ndarray] | None = None
) -> Hypothesis:
    if path:
        first = seedling.nodes[0]
        guess = graft(loop, seedling, path, samples)
        seedling = begin(loop, seedling.label, seedling.past, first.start, first.before, guess, samples)
    return catch_up(loop, seedling, samples, samples.count)


def path_of(loop: ClosedLoop, hypothesis: Hypothesis) -> list[np.ndarray]:
    return [point[loop.state] for point in smooth(loop, hypothesis)]


def restarted(
    loop: ClosedLoop, parent: Hypothesis, label: Label, guess: np.ndarray, samples: Samples
) -> Hypothesis:
    """The parent's prior, with another phase or from another starting point."""
    first = parent.nodes[0]
    return grown(loop, begin(loop, label, parent.past, first.start, first.before, guess, samples), samples)


def loosened(loop: ClosedLoop, parent: Hypothesis, change: int, samples: Samples) -> Hypothesis:
    """The parent, with drivers who stray more, or less, from their plans over its whole horizon."""
    start = parent.nodes[0].start
    rungs = (
        *[pair for pair in parent.label.rungs[-1:] if pair[0] < start],
        (start, parent.label.rung + change),
    )
    past = parent.past._replace(cost=parent.past.cost + _LOOSER_COST)
    child = replace(parent, label=parent.label._replace(rungs=rungs), past=past, step_length=1.0, refits=0)
    return catch_up(loop, child, samples, start)


def changed_minds(
    loop: ClosedLoop,
    parent: Hypothesis,
    onset: int,
    ranges: tuple[np.ndarray, np.ndarray],
    samples: Samples,
    keep_states: bool,
) -> Iterator[Hypothesis]:
    """The parent until its interval `onset`, from where one player wants and believes something new."""
    trunk = forget(loop, parent, onset, keep_states)
    start, (old_mean, old_covariance), ties = trunk.nodes[0].start, trunk.nodes[0].before, loop.tying
    # What the parent failed to fit after the onset is not the child's fault.
    cost = parent.past.cost + sum(node.surprise + node.spread for node in parent.nodes[:onset])
    surprise = parent.past.surprise + sum(node.surprise for node in parent.nodes[:onset])
    for player in np.unique(ties.holder[_playing(loop)]):
        own = np.flatnonzero(ties.holder == player)
        cut, entries = ties.is_belief[own], loop.unknowns.start + own
        count = min(_JUMP_CELLS, loop.model.hypotheses) if cut.any() else 1
        for cell in range(count):
            mean, covariance, guess = old_mean.copy(), old_covariance.copy(), old_mean.copy()
            fresh, mean[entries], spread = _cell(
                count, cell, cut, *(bound[ties.parameter[own]] for bound in ranges)
            )
            guess[entries[cut]] = fresh[cut]
            covariance[entries], covariance[:, entries] = 0.0, 0.0
            covariance[entries, entries] = spread**2
            label = parent.label._replace(jumps=(*parent.label.jumps[-2:], (start, int(player), cell)))
            past = trunk.past._replace(cost=cost + _JUMP_COST + 2 * np.log(count), surprise=surprise)
            yield grown(
                loop, begin(loop, label, past, start, Gaussian(mean, covariance), guess, samples), samples
            )


def change_onset(hypothesis: Hypothesis) -> int | None:
    """The interval from which the data have been too surprising to be chance, if there is one."""
    surprise, seen = np.cumsum([(node.surprise, node.seen) for node in reversed(hypothesis.nodes)], axis=0).T
    excess = surprise - seen + np.where(np.arange(len(seen)) < 3, 0.0, hypothesis.doubt)
    scores = (excess / np.sqrt(2 * seen + 16))[:-1]
    if not len(scores) or scores.max() < 3.5:
        return None
    # The effect of a change on positions takes a while to rise out of the noise.
    return max(len(seen) - 2 - int(scores.argmax()), 1)


def best_start(loop: ClosedLoop, hypothesis: Hypothesis) -> np.ndarray:
    return (smooth(loop, hypothesis)[0] if hypothesis.doubt < 1 else hypothesis.nodes[0].interval.point)[
        : loop.size
    ]
