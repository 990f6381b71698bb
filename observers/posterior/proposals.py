"""Where hypotheses come from: variations on a good one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import betaincinv

from .context import Context, Family
from .hypothesis import Hypothesis, Label, Segment, filtered, forget, opening, smoothed, smoothed_states, tangent_at
from .kalman import Gaussian
from .prior import Prior, scattered
from .state_space import StateSpace

_CHANGES_REMEMBERED = 4


def first_hypothesis(context: Context, family: Family, cell: int, steady: bool) -> Hypothesis:
    """Every player in one cell; one interval long."""
    space = context.space(family)
    cells = tuple(cell if len(beliefs) else 0 for beliefs in space.tying.beliefs_of)
    label = Label(family, cells, space.steps, steady)
    before, past = opening(context, label)
    state = before.mean.copy()
    state[space.unknowns] = context.prior(family).guess(cells)
    seed = Hypothesis(label, (), past)
    return replace(seed, segments=(filtered(context, seed, 0, tangent_at(space, state, space.steps, 0), before),))


@dataclass(frozen=True)
class Variations:
    """Of one parent. Each gives None if it soon fits far worse than the parent does."""

    context: Context
    parent: Hypothesis

    @property
    def space(self) -> StateSpace:
        return self.context.space(self.parent.family)

    @property
    def prior(self) -> Prior:
        return self.context.prior(self.parent.family)

    @cached_property
    def _points(self) -> np.ndarray:
        return self.space.bounded(smoothed(self.context, self.parent))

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
        patience = max(patience, context.settings.give_up_cost)
        while start < context.samples.end:
            if not (rolled_out and segments):
                state[space.state] = self._path[start - self.parent.segments[0].start]
            if start == 0 and seed.label.steady and not self.parent.label.steady:
                state[space.state] = self.prior.steadied(state[space.state]).mean
            tangent = tangent_at(space, state, space.steps if start else seed.label.phase, start)
            segments.append(filtered(context, seed, start, tangent, before))
            start, before = segments[-1].end, segments[-1].update.after
            cost += segments[-1].update.cost
            if cost > np.interp(start + space.steps - 1, *self._costs_so_far) + patience:
                return None
            state = space.end(tangent.interval).copy()
        return replace(seed, segments=tuple(segments))

    def restart(
        self, label: Label, guess: np.ndarray, *, rolled_out: bool = False, patience: float = 0.0
    ) -> Hypothesis | None:
        """From the first sample, in the cells that hold `guess`."""
        label = label._replace(cells=self.context.prior(label.family).cells_of(guess), changes=())
        noise_level = self.parent.noise_level
        if rolled_out or label.family.drivers != self.parent.family.drivers:
            noise_level = min(noise_level, 0)
        before, past = opening(self.context, label, noise_level)
        return self._grown(Hypothesis(label, (), past, noise_level), 0, before, guess, rolled_out, patience)

    def relabelled(self, phase: int, steady: bool) -> Hypothesis | None:
        return self.restart(self.parent.label._replace(phase=phase, steady=steady), self.unknowns)

    def in_family(self, family: Family, patience: float) -> Hypothesis | None:
        """With the parent's unknowns, as far as that family has them."""
        tying, prior = self.context.space(family).tying, self.context.prior(family)
        guess = prior.guess((0,) * len(tying.own_of))
        mine = self.space.tying.places.reshape(*tying.places.shape[:2], -1)
        theirs = tying.places.reshape(*tying.places.shape[:2], -1)
        shared = min(mine.shape[2], theirs.shape[2])
        table, players = self.unknowns[mine[..., :shared]], np.arange(len(mine))
        guess[theirs[..., :shared]] = table
        guess[theirs[players, players, :shared]] = table[players, players]  # At level 1, what each really wants.
        return self.restart(self.parent.label._replace(family=family), guess, patience=patience)

    def redrawn(self, player: int, draw: int, cell: int | None = None) -> Hypothesis | None:
        """With a player's beliefs moved to one cell, or else drawn from the whole prior with its ends favoured.

        Extreme beliefs select the equilibria that are farthest from any fit's path. Successive draws fill the prior
        evenly. In some the player's own wishes are drawn too; in the rest they slide along the ridge that the data
        leave open. In some, play is rolled out from the first state; the rest keep the parent's path.
        """
        tying = self.space.tying
        prior = self.prior
        settings = self.context.settings
        beliefs = tying.beliefs_of[player]
        own = tying.own_of[player]
        guess = self.unknowns
        *unit, own_choice, others_choice = scattered(draw + 1 + (cell or 0), len(guess) + 2)
        drawn = prior.scaled(settings.edge_margin + (1 - 2 * settings.edge_margin) * np.array(unit))
        if cell is None:
            extreme = prior.scaled(betaincinv(settings.end_shape, settings.end_shape, unit))
            guess = self._along_the_ridge(guess, player, extreme[beliefs])
            for other in range(len(tying.own_of)):
                if other != player and others_choice < settings.others_drawn:
                    guess = self._along_the_ridge(guess, other, drawn[tying.beliefs_of[other]])
        else:
            guess = self._along_the_ridge(guess, player, prior.guess((cell,) * len(tying.own_of))[beliefs])
        if own_choice < settings.own_drawn or not len(beliefs):
            guess[own] = drawn[own]
        rolled_out, label = cell is None or draw % 2 == 0, self.parent.label
        if rolled_out and self.space.model.steady_start is not None:
            label = label._replace(steady=True)  # A rollout magnifies the noise in a rough first state.
        return self.restart(label, guess.clip(self.space.lower, self.space.upper), rolled_out=rolled_out)

    def _along_the_ridge(self, unknowns: np.ndarray, player: int, wanted: np.ndarray) -> np.ndarray:
        """With these beliefs for the player, and its own wishes at their mean given them."""
        beliefs, own = self.space.tying.beliefs_of[player], self.space.tying.own_of[player]
        covariance, moved = self.parent.latest.part(self.space.unknowns).covariance, unknowns.copy()
        pull = np.linalg.solve(covariance[np.ix_(beliefs, beliefs)], wanted - unknowns[beliefs])
        moved[own] += covariance[np.ix_(own, beliefs)] @ pull
        moved[beliefs] = wanted
        return moved

    def with_free_beliefs(self) -> Hypothesis | None:
        """A level-1 parent that no longer reaches the first sample, at level 2 from its oldest interval on."""
        family = self.parent.family._replace(level=2)
        prior = self.context.prior(family)
        tying = self.context.space(family).tying
        first = self.parent.segments[0]
        sources = np.empty(len(tying.parameter), int)
        sources[tying.places] = self.space.tying.places
        old = self.space.unknowns
        copied = first.update.before.part(np.r_[: old.start, old.start + sources, old.stop : self.space.size])
        before = prior.reset(copied, np.flatnonzero(tying.is_belief))
        guess = self.unknowns[sources]
        label = self.parent.label._replace(family=family, cells=prior.cells_of(guess))
        past = self.parent.past._replace(cost=self.parent.past.cost + self.context.settings.revision_cost)
        return self._grown(Hypothesis(label, (), past, self.parent.noise_level), first.start, before, guess, False)

    def _ways_to_change(self) -> Iterator[tuple[Sequence[int], np.ndarray]]:
        """(players, unknowns): one player's whole mind, one player's beliefs, or everyone's beliefs."""
        tying = self.space.tying
        players = [player for player in range(len(tying.own_of)) if player not in self.space.model.outsiders]
        for player in players:
            yield (player,), np.append(tying.own_of[player], tying.beliefs_of[player])
        if len(all_beliefs := np.concatenate(tying.beliefs_of)):
            for player in players:
                yield (player,), tying.beliefs_of[player]
            yield players, all_beliefs

    def changed_minds(self, onset: int, keep_states: bool, draw: int) -> Iterator[Hypothesis | None]:
        """The parent until its interval `onset`, from where some players want or believe something new.

        At onset 0 the parent has just changed its mind, and this revises how.
        """
        settings = self.context.settings
        space = self.space
        tying = self.space.tying
        trunk = forget(self.context, self.parent, onset, keep_states)
        start = trunk.segments[0].start
        cost = settings.change_of_mind_cost if onset else settings.revision_cost
        past = trunk.past._replace(cost=trunk.past.cost + cost)
        # Loose players may have been the parent's way to live with the change.
        noise_level = trunk.noise_level - 1 if trunk.noise_level > 0 else trunk.noise_level
        truths = self._points[-1, space.unknowns][tying.truth[tying.parameter]]
        for players, entries in self._ways_to_change():
            before = self.prior.reset(trunk.segments[0].update.before, entries)
            changes = dict.fromkeys([*trunk.label.changes, *((start, player) for player in players)])
            label = trunk.label._replace(changes=tuple(changes)[-_CHANGES_REMEMBERED:])
            units = [scattered(2 * draw + count, len(entries)) for count in (1, 2)]
            inside = [settings.edge_margin + (1 - 2 * settings.edge_margin) * unit for unit in units]
            values = [self.prior.lower[entries] + unit * self.prior.span[entries] for unit in inside]
            if tying.is_belief[entries].all():  # They may have learnt the truth.
                values[0] = truths[entries]
            for value in values:
                guess = self._points[onset or -1, space.unknowns].copy()
                guess[entries] = value
                yield self._grown(Hypothesis(label, (), past, noise_level), start, before, guess, False)
