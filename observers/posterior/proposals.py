"""Where hypotheses come from: variations on a good one."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..filtering.kalman import Gaussian
from ..state_space import StateSpace
from .bank import leaders_of
from .context import Context, Family
from .hypothesis import (
    Hypothesis,
    Label,
    Segment,
    Start,
    filtered,
    forget,
    opening,
    smoothed,
    smoothed_states,
    tangent_at,
)
from .prior import Prior, scattered

_CHANGE_COST = 14.0
_REVISION_COST = 1.0  # of a second guess at a change that is already paid for
_GIVE_UP = 60.0  # cost above the parent's over the same samples
_CHANGES_REMEMBERED = 4
_EDGE_MARGIN = 0.1  # of the prior's range, which guesses of a player's own wishes stay clear of


class Draw(NamedTuple):
    """One of a sequence of points that fill the unit cube evenly, or its mirror image."""

    number: int
    mirrored: bool

    def point(self, dimensions: int) -> np.ndarray:
        point = scattered(self.number + 1, dimensions)
        return 1 - point if self.mirrored else point


def first_hypothesis(context: Context, family: Family, cell: int, steady: bool) -> Hypothesis:
    """Every player in one cell; one interval long."""
    space, prior = context.space(family), context.priors[family]
    cells = tuple(cell if len(beliefs) else 0 for beliefs in prior.beliefs_of)
    label = Label(family, cells, space.steps, steady)
    before, past = opening(context, label)
    state = before.mean.copy()
    state[space.state] = prior.steadied(prior.fitted_state).mean if steady else prior.fitted_state
    state[space.unknowns] = prior.guess(cell)
    seed = Hypothesis(label, (), past)
    return replace(
        seed, segments=(filtered(context, seed, 0, tangent_at(context, family, state, space.steps, 0), before),)
    )


def parents_among(context: Context, hypotheses: Iterable[Hypothesis]) -> dict[Family, "Variations"]:
    """The best of each family among those that still reach back to the first sample."""
    leaders = leaders_of(each for each in hypotheses if each.reaches_the_start)
    return {family: Variations(context, leader) for family, leader in leaders.items()}


@dataclass(frozen=True)
class Variations:
    """Of one parent. A hypothesis is None if it soon fits far worse than the parent does."""

    context: Context
    parent: Hypothesis

    @property
    def space(self) -> StateSpace:
        return self.context.space(self.parent.family)

    @property
    def prior(self) -> Prior:
        return self.context.priors[self.parent.family]

    @cached_property
    def _points(self) -> np.ndarray:
        return self.space.bounded(smoothed(self.parent))

    @cached_property
    def _path(self) -> np.ndarray:
        return np.concatenate(smoothed_states(self.context, self.parent))

    @cached_property
    def _costs_so_far(self) -> tuple[list[int], np.ndarray]:
        segments = self.parent.segments
        costs = self.parent.past.cost + np.cumsum([segment.update.cost for segment in segments])
        return [segment.end for segment in segments], costs

    @property
    def unknowns(self) -> np.ndarray:
        return self._points[0, self.space.unknowns].copy()

    def _grown(
        self, seed: Hypothesis, start: int, before: Gaussian, guess: np.ndarray, rolled_out: bool, patience: float = 0.0
    ) -> Hypothesis | None:
        """Linearised at the unknowns `guess`: along the parent's path, or along its own rollout."""
        context, space = self.context, self.context.space(seed.family)
        segments: list[Segment] = []
        state, cost = before.mean.copy(), seed.past.cost
        state[space.unknowns] = guess
        patience = max(patience, _GIVE_UP)
        while start < context.samples.end:
            if not (rolled_out and segments):
                state[space.state] = self._path[start - self.parent.segments[0].start]
            if start == 0 and seed.label.steady and not self.parent.label.steady:
                state[space.state] = self.prior.steadied(state[space.state]).mean
            tangent = tangent_at(context, seed.family, state, space.steps if start else seed.label.phase, start)
            segments.append(filtered(context, seed, start, tangent, before))
            start, before = segments[-1].end, segments[-1].update.after
            cost += segments[-1].update.cost
            if cost > np.interp(start + space.steps - 1, *self._costs_so_far) + patience:
                return None
            state = space.end(tangent.interval).copy()
        return replace(seed, segments=tuple(segments))

    def tried(self, start: Start) -> Hypothesis | None:
        label, noise_level = start.label, self.parent.noise_level
        if start.rolled_out:
            noise_level = min(noise_level, 0)
        if label.family.kind != self.parent.family.kind:
            noise_level = 0
        before, past = opening(self.context, label, noise_level)
        seed = Hypothesis(label, (), past, noise_level)
        return self._grown(seed, 0, before, start.guess, start.rolled_out, start.patience)

    def in_order(self, starts: Iterable[Start]) -> tuple[Start, ...]:
        """Of the parent's family, farthest from it first. Neither the players' order nor a sign can change that."""
        return tuple(sorted(starts, key=lambda start: -np.linalg.norm((start.guess - self.unknowns) / self._scales)))

    @cached_property
    def _scales(self) -> np.ndarray:
        return np.where(self.prior.span > 0, self.prior.span, 1.0)

    def _restart(self, label: Label, guess: np.ndarray, *, rolled_out: bool = False, patience: float = 0.0) -> Start:
        """In the cells that hold `guess`."""
        prior = self.context.priors[label.family]
        guess = np.where(prior.is_known, prior.whole.mean, guess)
        label = label._replace(cells=prior.cells_of(guess), changes=())
        return Start(label, guess, self.parent.family, rolled_out, patience)

    def relabelled(self, phase: int, steady: bool) -> Start:
        return self._restart(self.parent.label._replace(phase=phase, steady=steady), self.unknowns)

    def in_family(self, family: Family, patience: float) -> Start:
        """With the parent's unknowns, as far as that family has them."""
        guess = self.context.priors[family].whole.mean.copy()
        mine, theirs = self.space.tying.places, self.context.space(family).tying.places
        shared = min(mine.shape[2], theirs.shape[2])
        table, players = self.unknowns[mine[..., :shared]], np.arange(len(mine))
        guess[theirs[..., :shared]] = table
        guess[theirs[players, players, :shared]] = table[players, players]  # At level 1, what each really wants.
        return self._restart(self.parent.label._replace(family=family), guess, patience=patience)

    def in_cell(self, player: int, cell: int, draw: Draw, *, rolled_out: bool) -> Start:
        """With a player's beliefs moved to one cell. In every other pair of draws its own wishes are drawn too."""
        guess = self._along_the_ridge(self.unknowns, player, self.prior.guess(cell)[self.prior.beliefs_of[player]])
        if draw.number % 4 >= 2:
            own = self.prior.own_of[player]
            guess[own] = self._inside(draw.point(len(own)), own)
        return self._restart_at(guess, rolled_out)

    def with_cells(self, cells: tuple[int, ...], player: int) -> Start:
        """In these cells, which differ from the parent's in this player's."""
        guess, beliefs = self.unknowns, self.prior.beliefs_of[player]
        guess[beliefs] = self.prior.guess(cells[player])[beliefs]
        return Start(self.parent.label._replace(cells=cells), guess, self.parent.family)

    def redrawn(self, player: int, draw: Draw) -> Start:
        """Rolled out from the first state, with a player's beliefs drawn from the whole prior.

        In half the draws the player's own wishes are drawn too, and in half the others' beliefs.
        """
        prior = self.prior
        beliefs, own = prior.beliefs_of[player], prior.own_of[player]
        most_beliefs = max(map(len, prior.beliefs_of))
        of_own, of_beliefs, of_others = np.split(
            draw.point(len(own) + len(beliefs) + most_beliefs), np.cumsum([len(own), len(beliefs)])
        )
        guess = self._along_the_ridge(self.unknowns, player, prior.scaled(of_beliefs, beliefs))
        if draw.number % 4 >= 2:
            for other in set(prior.believers) - {player}:
                theirs = prior.beliefs_of[other]
                guess = self._along_the_ridge(guess, other, self._inside(of_others[: len(theirs)], theirs))
        if draw.number % 2 or not len(beliefs):
            guess[own] = self._inside(of_own, own)
        return self._restart_at(guess, True)

    def _inside(self, unit: np.ndarray, entries: np.ndarray) -> np.ndarray:
        return self.prior.scaled(_EDGE_MARGIN + (1 - 2 * _EDGE_MARGIN) * unit, entries)

    def _restart_at(self, guess: np.ndarray, rolled_out: bool) -> Start:
        label = self.parent.label
        if rolled_out and self.space.model.steady_start is not None:
            label = label._replace(steady=True)  # A rollout magnifies the noise in a rough first state.
        return self._restart(label, guess.clip(self.space.lower, self.space.upper), rolled_out=rolled_out)

    def _along_the_ridge(self, unknowns: np.ndarray, player: int, wanted: np.ndarray) -> np.ndarray:
        """With these beliefs for the player, and its own wishes at their mean given them."""
        beliefs, own = self.prior.beliefs_of[player], self.prior.own_of[player]
        covariance, moved = self.parent.latest.part(self.space.unknowns).covariance, unknowns.copy()
        pull = np.linalg.solve(covariance[np.ix_(beliefs, beliefs)], wanted - unknowns[beliefs])
        moved[own] += covariance[np.ix_(own, beliefs)] @ pull
        moved[beliefs] = wanted
        return moved

    def with_free_beliefs(self) -> Hypothesis | None:
        """A level-1 parent that no longer reaches the first sample, at level 2 from its oldest interval on."""
        family = self.parent.family._replace(level=2)
        prior = self.context.priors[family]
        tying = self.context.space(family).tying
        first = self.parent.segments[0]
        sources = np.empty(len(tying.parameter), int)
        sources[tying.places] = self.space.tying.places
        old = self.space.unknowns
        copied = first.update.before.part(np.r_[: old.start, old.start + sources, old.stop : self.space.size])
        before = prior.reset(copied, np.flatnonzero(tying.is_belief & ~prior.is_known))
        guess = self.unknowns[sources]
        label = self.parent.label._replace(family=family, cells=prior.cells_of(guess))
        past = self.parent.past._replace(cost=self.parent.past.cost + _REVISION_COST)
        return self._grown(Hypothesis(label, (), past, self.parent.noise_level), first.start, before, guess, False)

    def _ways_to_change(self) -> Iterator[tuple[Sequence[int], np.ndarray]]:
        """(players, unknowns): one player's whole mind, one player's beliefs, or everyone's beliefs."""
        prior = self.prior
        for player, (own, beliefs) in enumerate(zip(prior.own_of, prior.beliefs_of, strict=True)):
            if len(own) and player not in self.space.model.outsiders:
                yield (player,), np.append(own, beliefs)
            if len(beliefs):
                yield (player,), beliefs
        if len(prior.believers) > 1:
            yield prior.believers, np.concatenate(prior.beliefs_of)

    def changed_minds(self, onset: int, draw: int) -> Iterator[Hypothesis | None]:
        """The parent until its interval `onset`, from where some players want or believe something new.

        At onset 0 the parent has just changed its mind, and this revises how.
        """
        space = self.space
        tying = self.space.tying
        trunk = forget(self.context, self.parent, onset)
        start = trunk.segments[0].start
        cost = _CHANGE_COST if onset else _REVISION_COST
        past = trunk.past._replace(cost=trunk.past.cost + cost)
        # Loose players may have been the parent's way to live with the change.
        noise_level = trunk.noise_level - 1 if trunk.noise_level > 0 else trunk.noise_level
        truths = self._points[-1, space.unknowns][tying.truth]
        for players, entries in self._ways_to_change():
            before = self.prior.reset(trunk.segments[0].update.before, entries)
            changes = dict.fromkeys([*trunk.label.changes, *((start, player) for player in players)])
            label = trunk.label._replace(changes=tuple(changes)[-_CHANGES_REMEMBERED:])
            # Where several players change at once, each is given the same draw.
            units = [
                np.resize(Draw(draw, flip).point(len(entries) // len(players)), len(entries)) for flip in (False, True)
            ]
            values = [self._inside(unit, entries) for unit in units]
            if tying.is_belief[entries].all():  # They may have learnt the truth.
                values.append(truths[entries])
            for value in values:
                guess = self._points[onset or -1, space.unknowns].copy()
                guess[entries] = value
                yield self._grown(Hypothesis(label, (), past, noise_level), start, before, guess, False)
