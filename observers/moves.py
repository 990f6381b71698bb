"""Where hypotheses come from: variations on the best one so far."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .closed_loop import ClosedLoop, closed_loop
from .hypothesis import (
    Gaussian,
    Hypothesis,
    Label,
    Node,
    Totals,
    filtered,
    forget,
    piece_at,
    refiltered,
    smooth,
    smoothed_states,
)
from .prior import Prior, scattered
from .samples import Samples

# -2 log prior odds of each variation.
_RUNG_COST = 6.0
_JUMP_COST = 14.0
_REVISION_COST = 1.0
_LATE_START_COST = 1.5
GIVE_UP = 60.0  # cost above the parent's over the same samples


@dataclass(frozen=True)
class Variations:
    """Of one parent. Each gives None if it soon fits far worse than the parent does."""

    parent: Hypothesis
    loop: ClosedLoop
    prior: Prior
    samples: Samples

    @cached_property
    def _points(self) -> np.ndarray:
        return self.loop.bounded(smooth(self.loop, self.parent))

    @cached_property
    def _path(self) -> np.ndarray:
        return np.concatenate(smoothed_states(self.loop, self.parent))

    @cached_property
    def _costs(self) -> tuple[list[int], np.ndarray]:
        nodes = self.parent.nodes
        return [node.end for node in nodes], self.parent.past.cost + np.cumsum([node.cost for node in nodes])

    @property
    def unknowns(self) -> np.ndarray:
        return self._points[0, self.loop.unknowns].copy()

    def _grown(
        self,
        loop: ClosedLoop,
        seed: Hypothesis,
        start: int,
        before: Gaussian,
        guess: np.ndarray,
        free: bool,
        patience: float,
    ) -> Hypothesis | None:
        """Linearised at `guess`: along the parent's path, or if `free` along its own rollout."""
        nodes: list[Node] = []
        state, cost, first = before.mean.copy(), seed.past.cost, self.parent.nodes[0].start
        state[loop.unknowns] = guess
        while start < self.samples.end:
            if not (free and nodes):
                state[loop.state] = self._path[start - first]
            if start == 0 and seed.label.steady and not self.parent.label.steady:
                state[loop.state] = self.prior.steadied(loop, state[loop.state]).mean
            piece = piece_at(loop, state, loop.steps if start else seed.label.phase, start)
            nodes.append(filtered(loop, seed.rung, start, piece, before, self.samples))
            start, before, cost = nodes[-1].end, nodes[-1].after, cost + nodes[-1].cost
            if cost > np.interp(start + loop.steps - 1, *self._costs) + patience:
                return None
            state = loop.end(piece.interval).copy()
        return replace(seed, nodes=tuple(nodes))

    def restart(
        self,
        level: int,
        guess: np.ndarray,
        *,
        phase: int = 0,
        steady: bool | None = None,
        free: bool = False,
        patience: float = GIVE_UP,
    ) -> Hypothesis | None:
        """From the first sample, in the cells that hold `guess`."""
        loop = closed_loop(self.loop.model, level)
        label = Label(
            level,
            self.prior.cells_of(loop, guess),
            phase or self.parent.label.phase,
            self.parent.label.steady if steady is None else steady,
        )
        rung = min(self.parent.rung, 0) if free else self.parent.rung
        before, past = opening(loop, self.prior, label, rung)
        seed = Hypothesis(label, (), past, rung)
        return self._grown(loop, seed, 0, before, guess, free, patience)

    def _own(self, unknowns: np.ndarray) -> np.ndarray:
        """The game's true parameters, flattened."""
        return unknowns[self.loop.tying.truth]

    def with_free_beliefs(self) -> Hypothesis | None:
        """A level-1 parent that no longer reaches the first sample, at level 2 from its oldest interval on."""
        loop, first = closed_loop(self.loop.model, 2), self.parent.nodes[0]
        old, ties = self.loop.unknowns, loop.tying
        source = np.r_[: old.start, old.start + self.loop.tying.truth[ties.parameter], old.stop : self.loop.size]
        before = self._forgotten(
            loop,
            Gaussian(first.before.mean[source], first.before.covariance[np.ix_(source, source)]),
            np.flatnonzero(ties.is_belief),
        )
        guess = self._own(self.unknowns)[ties.parameter]
        label = self.parent.label._replace(level=2, cells=self.prior.cells_of(loop, guess))
        seed = Hypothesis(
            label, (), self.parent.past._replace(cost=self.parent.past.cost + _REVISION_COST), self.parent.rung
        )
        return self._grown(loop, seed, first.start, before, guess, False, GIVE_UP)

    def _forgotten(self, loop: ClosedLoop, known: Gaussian, entries: np.ndarray) -> Gaussian:
        """With these unknowns back at their prior."""
        mean, covariance, places = known.mean.copy(), known.covariance.copy(), loop.unknowns.start + entries
        mean[places] = self.prior.scaled(loop, np.array(0.5))[entries]
        covariance[places], covariance[:, places] = 0.0, 0.0
        covariance[places, places] = self.prior.span(loop)[entries] ** 2 / 12
        return Gaussian(mean, covariance)

    def at_level(self, level: int, patience: float = GIVE_UP) -> Hypothesis | None:
        """With everyone believing what the parent says each really wants."""
        return self.restart(
            level, self._own(self.unknowns)[closed_loop(self.loop.model, level).tying.parameter], patience=patience
        )

    def in_cell(self, player: int, cell: int, attempt: int) -> Hypothesis | None:
        """Given the path, a player's moves hang on its own row of beliefs alone, so rows are searched one by one."""
        loop, guess = self.loop, self.unknowns
        beliefs, own = loop.beliefs_of[player], loop.own_of[player]
        guess[beliefs] = self.prior.unknowns(loop, (cell,) * len(loop.own_of))[0][beliefs]
        unit, kind = np.zeros(len(guess)), attempt % 4
        clashing = kind in (0, 2) and len(beliefs) > 0
        if clashing:  # Wishes clash most when each player wants what it thinks the other avoids.
            unit[own] = 0.5 + (0.7 + 0.05 * kind) * (0.5 - (cell + 0.5) / loop.model.cells)
            middle = self.prior.scaled(loop, np.array(0.5))[beliefs]
            guess[beliefs] += 0.06 * kind * (guess[beliefs] - middle)
        else:
            unit[own] = 0.1 + 0.8 * scattered(attempt + cell, len(own))
        if kind != 1 or not len(beliefs):
            guess[own] = self.prior.scaled(loop, unit)[own]
        steady = True if clashing and loop.model.steady_start is not None else None
        return self.restart(self.parent.label.level, guess, steady=steady, free=clashing)

    def clashing(self, player: int, attempt: int) -> Hypothesis | None:
        """With one player's beliefs near one end of their range, and the others' about the middle."""
        loop, (own, belief, others) = self.loop, scattered(attempt // 2, 3)
        row = loop.tying.holder == player
        unit = np.where(
            row, np.where(loop.tying.is_belief, 0.98 - 0.12 * belief, 0.15 + 0.2 * own), 0.3 + 0.35 * others
        )
        wanted = self.prior.scaled(loop, 1 - unit if attempt % 2 else unit)
        guess = self._with_beliefs(wanted)
        if attempt // 2 % 3 == 2:  # The parent may be too poor to say what the player then wants.
            guess[row] = wanted[row]
        return self.restart(2, guess, steady=True, free=True)

    def _with_beliefs(self, wanted: np.ndarray) -> np.ndarray:
        """The unknowns with these beliefs, and each player's own moved along the ridge that the data leave open."""
        loop, guess = self.loop, self.unknowns
        covariance = self.parent.nodes[-1].after.covariance[loop.unknowns, loop.unknowns]
        for own, beliefs in zip(loop.own_of, loop.beliefs_of, strict=True):
            pull = np.linalg.solve(covariance[np.ix_(beliefs, beliefs)], (wanted - guess)[beliefs])
            guess[own] += covariance[np.ix_(own, beliefs)] @ pull
            guess[beliefs] = wanted[beliefs]
        return guess.clip(loop.lower, loop.upper)

    def changed_minds(self, onset: int, keep_states: bool, attempt: int) -> Iterator[Hypothesis | None]:
        """The parent until its interval `onset`, from where some players want or believe something new.

        At onset 0 the parent has just changed its mind, and this revises how.
        """
        loop, trunk = self.loop, forget(self.loop, self.parent, onset, keep_states)
        start = trunk.nodes[0].start
        players = [player for player in range(len(loop.own_of)) if player not in loop.model.outsiders]
        groups: list[tuple[tuple[int, ...], np.ndarray]] = [
            ((player,), np.append(loop.own_of[player], loop.beliefs_of[player])) for player in players
        ]
        if len(everyone := np.concatenate(loop.beliefs_of)):
            groups += [((player,), loop.beliefs_of[player]) for player in players] + [(tuple(players), everyone)]
        for changed, entries in groups:
            before = self._forgotten(loop, trunk.nodes[0].before, entries)
            label = trunk.label._replace(
                jumps=tuple(dict.fromkeys([*trunk.label.jumps, *((start, player) for player in changed)]))[-4:]
            )
            rung = trunk.rung - (trunk.rung > 0)
            seed = Hypothesis(
                label, (), trunk.past._replace(cost=trunk.past.cost + (_JUMP_COST if onset else _REVISION_COST)), rung
            )
            for count in range(2):
                guess = self._points[onset or -1, loop.unknowns].copy()
                unit = np.zeros(len(guess))
                unit[entries] = 0.1 + 0.8 * scattered(2 * attempt + count + 1, len(entries))
                guess[entries] = self.prior.scaled(loop, unit)[entries]
                if count == 0 and loop.tying.is_belief[entries].all():  # They may have learnt the truth.
                    guess[entries] = self._own(self._points[-1, loop.unknowns])[loop.tying.parameter[entries]]
                yield self._grown(loop, seed, start, before, guess, False, GIVE_UP)


def opening(loop: ClosedLoop, prior: Prior, label: Label, rung: int = 0) -> tuple[Gaussian, Totals]:
    before, cost = prior.component(loop, label, rung)
    return before, Totals(cost=cost + _RUNG_COST * abs(rung) + _LATE_START_COST * (label.phase != loop.steps))


def first_hypothesis(
    loop: ClosedLoop, level: int, prior: Prior, cell: int, steady: bool, samples: Samples
) -> Hypothesis:
    """Every player in one cell; one interval long."""
    label = Label(level, tuple(cell * (len(beliefs) > 0) for beliefs in loop.beliefs_of), loop.steps, steady)
    before, past = opening(loop, prior, label)
    state = before.mean.copy()
    state[loop.unknowns] = prior.unknowns(loop, label.cells)[0]
    return Hypothesis(label, (filtered(loop, 0, 0, piece_at(loop, state, loop.steps, 0), before, samples),), past)


def on_best_rung(
    loop: ClosedLoop, prior: Prior, hypothesis: Hypothesis, changes: set[int], samples: Samples
) -> Hypothesis:
    """With drivers who stray more, or less, from their plans over the whole horizon, if that is likelier."""
    rivals, (first, *rest) = [hypothesis], hypothesis.nodes
    for rung in {hypothesis.rung + change for change in changes if change} & set(loop.variances):
        if first.start:
            dearer = _RUNG_COST * (abs(rung) > abs(hypothesis.rung))
            before, past = first.before, hypothesis.past._replace(cost=hypothesis.past.cost + dearer)
        else:
            before, past = opening(loop, prior, hypothesis.label, rung)
        rival = replace(hypothesis, nodes=(first._replace(before=before), *rest), rung=rung, past=past, restless=1)
        rivals.append(refiltered(loop, rival, samples, first.start))
    return min(rivals, key=lambda h: h.hope)


def unease(hypothesis: Hypothesis) -> np.ndarray:
    """By how many standard deviations the last 1, 2, ... intervals were more surprising than they should be."""
    surprise, seen = np.cumsum([(node.surprise, node.seen) for node in reversed(hypothesis.nodes)], axis=0).T
    return (surprise - seen) / np.sqrt(2 * seen + 16)
