"""Where hypotheses come from: variations on a good one."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..state_space import StateSpace
from .bank import leaders_of
from .context import HOPELESS, Context, Family
from .fit import across_a_switch
from .hypothesis import Hypothesis, Label, Start, filtered, opening, smoothed, smoothed_states, tangent_at
from .prior import Prior, scattered


class Draw(NamedTuple):
    """One of a sequence of points that fill half the unit cube evenly, or its mirror image."""

    number: int
    mirrored: bool

    def point(self, dimensions: int) -> np.ndarray:
        point = scattered(self.number, dimensions)
        point[:1] /= 2
        return 1 - point if self.mirrored else point


def first_hypothesis(context: Context, family: Family, cell: int, steady: bool) -> Hypothesis:
    """Every player in one cell; one interval long."""
    space, prior = context.space(family), context.priors[family]
    label = Label(family, tuple(cell if len(beliefs) else 0 for beliefs in prior.beliefs_of), space.steps, steady)
    before, past = opening(context, label)
    state = before.mean.copy()
    state[space.state] = prior.steadied(prior.fitted_state).mean if steady else prior.fitted_state
    state[space.unknowns] = prior.guess(cell)
    tangent = tangent_at(context, label, state, space.steps, 0)
    return Hypothesis(label, (filtered(context, label, 0, tangent, before),), past)


def parents_among(context: Context, hypotheses: Iterable[Hypothesis]) -> dict[Family, "Variations"]:
    """The best of each family among those that still reach back to the first sample."""
    leaders = leaders_of(each for each in hypotheses if each.reaches_the_start)
    return {family: Variations(context, leader) for family, leader in leaders.items()}


@dataclass(frozen=True)
class Variations:
    """Of one parent."""

    context: Context
    parent: Hypothesis

    @property
    def space(self) -> StateSpace:
        return self.context.space(self.parent.family)

    @property
    def prior(self) -> Prior:
        return self.context.priors[self.parent.family]

    @cached_property
    def _path(self) -> np.ndarray:
        return np.concatenate(smoothed_states(self.context, self.parent))

    @cached_property
    def _costs_so_far(self) -> tuple[list[int], np.ndarray]:
        segments = self.parent.segments
        costs = self.parent.past.cost + np.cumsum([segment.update.cost for segment in segments])
        return [segment.end for segment in segments], costs

    @cached_property
    def unknowns(self) -> np.ndarray:
        """At the first sample."""
        return self.space.bounded(smoothed(self.parent)[0])[self.space.unknowns]

    def tried(self, start: Start) -> Hypothesis | None:
        """Linearised at its guess, along the parent's path or its own. None if it soon fits far worse than that."""
        context, label, space = self.context, start.label, self.context.space(start.label.family)
        (before, past), patience = opening(context, label), max(start.patience, 2 * HOPELESS)
        state, step, grown = before.mean.copy(), 0, Hypothesis(label, (), past)
        state[space.unknowns] = start.guess
        while step < context.samples.end:
            if not (start.rolled_out and step):
                state[space.state] = self._path[step]
            if step == 0 and label.steady and not self.parent.label.steady:
                state[space.state] = self.prior.steadied(state[space.state]).mean
            tangent = tangent_at(context, label, state, space.steps if step else label.phase, step)
            segment = filtered(context, label, step, tangent, grown.latest if step else before)
            grown, step = replace(grown, segments=(*grown.segments, segment)), segment.end
            grown = across_a_switch(context, grown, step - 2)
            if grown.linear_cost > np.interp(step + space.steps - 1, *self._costs_so_far) + patience:
                return None
            state = space.end(grown.segments[-1].interval).copy()
        return grown

    def in_order(self, starts: Iterable[Start]) -> tuple[Start, ...]:
        """Of the parent's family, farthest from it first. Neither the players' order nor a sign can change that."""
        scales = np.where(self.prior.span > 0, self.prior.span, 1.0)
        return tuple(sorted(starts, key=lambda start: -np.linalg.norm((start.guess - self.unknowns) / scales)))

    def _start(self, label: Label, guess: np.ndarray, *, rolled_out: bool = False, patience: float = 0.0) -> Start:
        """In the cells that hold `guess`, with no jump."""
        prior, space = self.context.priors[label.family], self.context.space(label.family)
        guess = np.where(prior.is_known, prior.whole.mean, guess.clip(space.lower, space.upper))
        label = label._replace(cells=prior.cells_of(guess, label.cells), jumps=())
        if rolled_out and space.model.steady_start is not None:
            label = label._replace(steady=True)  # A rollout magnifies the noise in a rough first state.
        return Start(label, guess, self.parent.family, rolled_out, patience)

    def relabelled(self, phase: int, steady: bool) -> Start:
        return self._start(self.parent.label._replace(phase=phase, steady=steady), self.unknowns)

    def in_family(self, family: Family, patience: float) -> Start:
        """With the parent's unknowns, as far as that family has them."""
        guess, label = self.context.priors[family].whole.mean.copy(), self.parent.label
        mine, theirs = self.space.tying, self.context.space(family).tying
        shared = min(mine.places.shape[2], theirs.places.shape[2])
        table, players = self.unknowns[mine.places[..., :shared]], np.arange(len(mine.rates))
        guess[theirs.places[..., :shared]], guess[theirs.rates] = table, self.unknowns[mine.rates]
        guess[theirs.places[players, players, :shared]] = table[players, players]  # At level 1, what each really wants.
        label = label if family.kind == label.family.kind else label._replace(noise_level=0, wanders=False)
        return self._start(label._replace(family=family), guess, patience=patience)

    def _label_with(self, player: int, cell: int) -> Label:
        label = self.parent.label
        return label._replace(cells=(*label.cells[:player], cell, *label.cells[player + 1 :]))

    def _guess_in(self, player: int, cell: int) -> np.ndarray:
        guess, beliefs = self.unknowns.copy(), self.prior.beliefs_of[player]
        guess[beliefs] = self.prior.guess(cell)[beliefs]
        return guess

    def with_cell(self, player: int, cell: int) -> Start:
        """The parent, but for this player's cell."""
        return Start(self._label_with(player, cell), self._guess_in(player, cell), self.parent.family)

    def in_cell(self, player: int, cell: int, *, rolled_out: bool) -> Start:
        """The same, with the player's own wishes moved to suit."""
        guess = self._along_the_ridge(self._guess_in(player, cell), player)
        return self._start(self._label_with(player, cell), guess, rolled_out=rolled_out)

    def restarted(self, player: int, cell: int, draw: Draw) -> Start:
        """With a player's beliefs in this cell, and its own wishes drawn from the whole prior."""
        guess, own = self._guess_in(player, cell), self.prior.own_of[player]
        guess[own] = self.prior.scaled(draw.point(len(own)), own)
        return self._start(self._label_with(player, cell), guess, rolled_out=True)

    def redrawn(self, draw: Draw) -> Start:
        """With all players' beliefs drawn alike, and their own wishes moved to suit."""
        guess = self.unknowns.copy()
        for player in self.prior.believers:
            beliefs = self.prior.beliefs_of[player]
            guess[beliefs] = self.prior.scaled(draw.point(len(beliefs)), beliefs)
            guess = self._along_the_ridge(guess, player)
        return self._start(self.parent.label, guess, rolled_out=True)

    def _along_the_ridge(self, guess: np.ndarray, player: int) -> np.ndarray:
        """With the player's own wishes at the parent's mean, given these beliefs."""
        beliefs, own = self.prior.beliefs_of[player], self.prior.own_of[player]
        covariance, moved = self.parent.latest.part(self.space.first).covariance, guess.copy()
        pull = np.linalg.solve(covariance[np.ix_(beliefs, beliefs)], (guess - self.unknowns)[beliefs])
        moved[own] += covariance[np.ix_(own, beliefs)] @ pull
        return moved
