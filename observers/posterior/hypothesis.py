"""One explanation of the data: the closed loop, linearised interval by interval.

A Kalman filter over those intervals gives the posterior and the evidence, and takes in each sample without solving
a game. What leaves the observer's memory stays in the first interval's prior, as an arrival cost.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..filtering import kalman
from ..filtering.kalman import Gaussian, Update
from ..state_space import Interval
from .context import Context, Family

_LATE_START_COST = 3.0  # of a recording that begins between two replannings
_FORGOTTEN_SHARE = 0.25  # of the cost of an old tangent, once its interval is forgotten
_FEWEST_OBSERVATIONS = 8  # counted in a chi-square's variance, so that a short run cannot look very surprising


class Label(NamedTuple):
    """Which component of the prior a hypothesis stands for."""

    family: Family
    cells: tuple[int, ...]  # for each player: the part of the prior that its beliefs are in
    phase: int  # steps in the first interval
    steady: bool  # whether play starts steadily
    changes: tuple[tuple[int, int], ...] = ()  # (step, player) of the latest changes of mind


class Start(NamedTuple):
    """A hypothesis that is yet to be tried, from the first sample."""

    label: Label
    guess: np.ndarray  # of its unknowns
    parent: Family  # whose best hypothesis gives the path along which it is first linearised
    rolled_out: bool = False  # whether it follows its own path instead
    patience: float = 0.0  # cost above the parent's at which it is given up, if more than the usual


class Tangent(NamedTuple):
    """A linearised interval in use. Where the selected equilibrium switches, play is not continuous."""

    interval: Interval
    checked: np.ndarray  # the point at which the game was last solved
    held: bool = False  # at `checked` the equilibrium switched to one that fits worse, so this is the older one
    error: np.ndarray | None = None  # measured, in the next game state; it counts as noise


class Segment(NamedTuple):
    """A tangent, filtered."""

    start: int
    tangent: Tangent
    variances: np.ndarray  # of its disturbances
    update: Update

    @property
    def interval(self) -> Interval:
        return self.tangent.interval

    @property
    def end(self) -> int:
        return self.start + self.tangent.interval.steps


class Past(NamedTuple):
    """Totals of the prior, and of the intervals that have been forgotten."""

    cost: float = 0.0
    chi_square: float = 0.0
    observed: int = 0
    status: int = 0
    states: tuple[np.ndarray, ...] = ()  # smoothed; kept offline only


@dataclass(frozen=True)
class Hypothesis:
    label: Label
    segments: tuple[Segment, ...]
    past: Past
    noise_level: int = 0  # the process noise is the model's, times the ladder's factor to this power
    penalty: float = 0.0  # the cost of what the tangents promise, but no solve has confirmed
    moving_refits: int = 1  # refits in a row that still moved the answer
    step_length: float = 1.0  # the share of a Gauss-Newton step that the unknowns take
    next_refit: int = 0  # a sample count

    @property
    def family(self) -> Family:
        return self.label.family

    @cached_property
    def linear_cost(self) -> float:
        """Of prior weight times evidence, if the tangents are right."""
        return self.past.cost + sum(segment.update.cost for segment in self.segments)

    @property
    def cost(self) -> float:
        return self.linear_cost + self.penalty

    @property
    def latest(self) -> Gaussian:
        """The hidden state after the last interval."""
        return self.segments[-1].update.after

    @property
    def reaches_the_start(self) -> bool:
        return self.segments[0].start == 0

    @property
    def status(self) -> int:
        return max(self.past.status, *(segment.interval.status for segment in self.segments))

    @property
    def observed(self) -> int:
        return self.past.observed + sum(segment.update.observed for segment in self.segments)

    @property
    def misfit(self) -> float:
        """The mean squared innovation, over what the model expects it to be."""
        chi_square = self.past.chi_square + sum(segment.update.chi_square for segment in self.segments)
        return chi_square / max(self.observed, 1)

    def noise_levels(self, context: Context) -> range:
        """What it needed loose players for may have left its memory, and is not to be forgiven for that."""
        ladder = context.ladder(self.family)
        may_tighten = (
            self.reaches_the_start or self.label.changes or not (self.noise_level > 0 or self.family.is_anchored)
        )
        return range(ladder.lowest if may_tighten else self.noise_level, ladder.highest + 1)

    @cached_property
    def surprise(self) -> np.ndarray:
        """By how many standard deviations the innovations of the last 1, 2, ... intervals are too large."""
        updates = [segment.update for segment in reversed(self.segments)]
        chi_square, observed = np.cumsum([(update.chi_square, update.observed) for update in updates], axis=0).T
        return (chi_square - observed) / np.sqrt(2 * (observed + _FEWEST_OBSERVATIONS))


def opening(context: Context, label: Label, noise_level: int = 0) -> tuple[Gaussian, Past]:
    """A hypothesis before its first sample: its hidden state, and the cost of its label."""
    prior, space = context.priors[label.family], context.space(label.family)
    cost = prior.cell_cost + context.ladder(label.family).cost * abs(noise_level)
    if label.phase != space.steps:
        cost += _LATE_START_COST
    cost += context.request.kind_costs.get(label.family.kind, 0.0)
    return prior.component(space, label.cells, label.steady, context.noise_scale(label.family, noise_level)), Past(
        cost=cost
    )


def anchored(context: Context, family: Family, state: np.ndarray, time: int) -> np.ndarray:
    """A hidden state with the anchor's game state, and with the styles at which its tangents are taken."""
    space, state = context.space(family), state.copy()
    state[space.state] = context.anchor[time].state
    state[space.unknowns][space.tying.styles] = context.anchored_styles
    return state


def tangent_at(context: Context, family: Family, state: np.ndarray, steps: int, time: int) -> Tangent:
    space = context.space(family)
    state = anchored(context, family, state, time) if family.is_anchored else state
    point = np.concatenate([space.bounded(state), np.zeros(space.disturbances)])
    interval = context.interval(family, point, steps, time)
    return Tangent(interval, interval.point)


def filtered(context: Context, hypothesis: Hypothesis, start: int, tangent: Tangent, before: Gaussian) -> Segment:
    """One segment for this hypothesis, whose own segments are not read."""
    space = context.space(hypothesis.family)
    interval = tangent.interval
    samples = context.samples
    end = start + interval.steps
    added = None
    if tangent.error is not None or samples.has_offsets:
        added = np.zeros((space.size, space.size))
        if tangent.error is not None:
            added[space.state, space.state] = tangent.error[:, None] * tangent.error
        if samples.has_offsets:
            added[space.offsets, space.offsets] = np.diag(samples.offset_variance(start, end))
    values, weights = samples.between(start, end)
    if space.model.is_angle.any():
        values = space.model.unwrapped(values.reshape(interval.steps, -1), space.seen(interval.value)).ravel()
    variances = context.variances(hypothesis.family, hypothesis.noise_level, start)
    update = kalman.filter_step(before, interval.offset, interval.jacobian, variances, values, weights, added)
    return Segment(start, tangent, variances, update)


def refiltered(
    context: Context, hypothesis: Hypothesis, changed: int, tangents: list[Tangent] | None = None
) -> Hypothesis:
    """Filtered again from step `changed`, with other tangents if they are given."""
    segments = list(hypothesis.segments)
    for index, segment in enumerate(segments):
        if segment.end > changed:
            before = segments[index - 1].update.after if index else segment.update.before
            tangent = tangents[index] if tangents else segment.tangent
            segments[index] = filtered(context, hypothesis, segment.start, tangent, before)
    return replace(hypothesis, segments=tuple(segments))


def smoothed(hypothesis: Hypothesis, first: int = 0) -> np.ndarray:
    """The most likely `[s, w]` of each interval from the `first` on."""
    segments = hypothesis.segments[first:]
    return kalman.smooth(
        [segment.update for segment in segments],
        [segment.interval.jacobian for segment in segments],
        np.array([segment.variances for segment in segments]),
    )


def smoothed_states(context: Context, hypothesis: Hypothesis, first: int = 0) -> list[np.ndarray]:
    """The game states of each interval from the `first` on."""
    space, points = context.space(hypothesis.family), smoothed(hypothesis, first)
    pairs = zip(hypothesis.segments[first:], points, strict=True)
    return [space.states_at(segment.interval, point) for segment, point in pairs]


def forget(context: Context, hypothesis: Hypothesis, count: int) -> Hypothesis:
    """Move the first `count` intervals into the arrival cost."""
    gone, past = hypothesis.segments[:count], hypothesis.past
    if not gone:
        return hypothesis
    held = sum(segment.tangent.held for segment in gone)
    totals = Past(
        cost=past.cost
        + sum(segment.update.cost for segment in gone)
        + _FORGOTTEN_SHARE * context.tuning.held_cost * held,
        chi_square=past.chi_square + sum(segment.update.chi_square for segment in gone),
        observed=past.observed + sum(segment.update.observed for segment in gone),
        status=max(past.status, *(segment.interval.status for segment in gone)),
        states=(*past.states, *smoothed_states(context, hypothesis)[:count]) if context.request.offline else (),
    )
    return replace(hypothesis, segments=hypothesis.segments[count:], past=totals)
