"""The posterior observer: a bank of competing hypotheses, at bounded cost and memory for each sample.

Every sample reaches every hypothesis through its Kalman filter. Game solves, the scarce thing, go first to the
hypotheses whose weight could matter, and then to a search for new ones.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..games.checks import GameError
from ..planners.model import Model
from . import moves
from .closed_loop import ClosedLoop, closed_loop
from .estimate import Estimate
from .fitting import catch_up, refit
from .hypothesis import Gaussian, Hypothesis, forget, smooth, smoothed_states
from .mixture import conclusions, launch, weights_of
from .prior import Prior
from .rollout import Launch
from .samples import Samples, weighed
from .unknowns import fit_first_state, prior_range

WARM_UP = 6  # samples before the first estimate
_REMEMBERED_WINDOWS = 4
_BUDGET = 50  # intervals that may be solved again for each sample
_HOPELESS = 22.0  # cost above the best of its level
_PROMISING = 40.0
_SLACK_COST = 15.0
_STATE_TOLERANCE = 0.4  # of the first state's standard deviation
_TOLERANCE = 0.035  # of an unknown's prior range
_CLOSE = 4.0
_MOST = 12
_UNEASY = 3.0


class Bank(NamedTuple):
    """The observer's state: NumPy arrays only, never changed in place. The best of its own level comes first."""

    samples: Samples
    hypotheses: tuple[Hypothesis, ...] = ()
    prior: Prior | None = None
    origin: int = 0  # samples dropped before anything was seen
    proposals: int = 0
    last_change: int = 0


def _leaders(hypotheses: Iterable[Hypothesis]) -> dict[int, Hypothesis]:
    return {h.label.level: h for h in sorted(hypotheses, key=lambda h: -h.cost)}


def _troubled(hypothesis: Hypothesis) -> bool:
    return bool(hypothesis.rung or hypothesis.label.jumps or moves.unease(hypothesis).max() > 2)


def _sound(make: Callable[[], Hypothesis | None]) -> list[Hypothesis]:
    with suppress(FloatingPointError):
        return list(filter(None, [make()]))
    return []


@dataclass(frozen=True)
class Posterior:
    model: Model
    level: int
    window: int
    noise: float | str | None
    offline: bool = False

    def loop(self, hypothesis: Hypothesis) -> ClosedLoop:
        return closed_loop(self.model, hypothesis.label.level)

    def init(self) -> Bank:
        return Bank(Samples.empty(int(np.prod(self.model.observation_shape))))

    def update(self, bank: Bank, sample: np.ndarray) -> Bank:
        if bank.samples.count == 0 and np.isnan(sample).all():
            return bank._replace(origin=bank.origin + 1)
        samples, changed = weighed(bank.samples, sample, self.model, self.noise, self.window)
        if bank.hypotheses:
            samples, changed = self._screened(bank, samples, changed)
        bank = bank._replace(samples=samples)
        if not bank.hypotheses:
            all_seen = np.all(np.isfinite(samples.values).sum(axis=0) >= 3)
            if samples.count < (WARM_UP if all_seen else max(self.window, WARM_UP)):
                return bank
            bank = self._first_hypotheses(bank)
        bank = self._with(
            bank,
            (
                new
                for h in bank.hypotheses
                for new in _sound(
                    partial(catch_up, self.loop(h), h, samples, changed, self._tolerance(bank, h))
                )
            ),
        )
        bank = self._refined(bank, _BUDGET)
        return self._forgetful(self._pruned(self._minds_changed(self._searched(bank))))

    def report(self, bank: Bank) -> Estimate:
        return conclusions(self.model, self.level, bank.hypotheses, bank.prior, bank.samples, bank.origin)

    def launches(self, bank: Bank) -> list[Launch]:
        own = [h for h in bank.hypotheses if h.label.level == self.level]
        weights = weights_of(own) if own else []
        return [launch(self.loop(h), h, weight, bank.samples) for h, weight in zip(own, weights, strict=True)]

    def finish(self, bank: Bank) -> tuple[Bank, np.ndarray]:
        """Refit the whole recording closely. Returns the best hypothesis's smoothed states too."""
        bank = self._with(
            bank, (new for h in bank.hypotheses for new in _sound(partial(self._polished, bank, h, 0.2, 8)))
        )
        best = bank.hypotheses[0]
        states = np.concatenate([*best.past.states, *smoothed_states(self.loop(best), best)])
        unseen = np.full((bank.origin, states.shape[1]), np.nan)
        return bank, np.vstack([unseen, states[: bank.samples.count]]).reshape(
            -1, *self.model.game.state_shape
        )

    def _with(self, bank: Bank, hypotheses: Iterable[Hypothesis]) -> Bank:
        kept = sorted(hypotheses, key=lambda h: (h.label.level != self.level, h.cost))
        if len({h.label.level for h in kept}) < self.level:
            raise GameError("the game's dynamics or observations are not finite under any hypothesis")
        return bank._replace(hypotheses=tuple(kept))

    def _screened(self, bank: Bank, samples: Samples, changed: int) -> tuple[Samples, int]:
        """With recent outliers marked, as the best hypothesis sees them."""
        best = min(bank.hypotheses, key=lambda h: h.cost)
        start = max(samples.count - self.window, *(h.nodes[0].start for h in bank.hypotheses))
        loop, recent = (
            self.loop(best),
            replace(best, nodes=tuple(node for node in best.nodes if node.end > start)),
        )
        lines = zip(recent.nodes, smooth(loop, recent), strict=True)
        fitted = np.concatenate(
            [(n.interval.offset + n.interval.jacobian @ point)[: -loop.size] for n, point in lines]
        ).reshape(-1, loop.sights)
        screened = samples.with_outliers(start, fitted[start - recent.nodes[0].start :])
        flipped = np.flatnonzero((screened.outlier != samples.outlier).any(axis=1))
        return screened, min([changed, *(samples.first + flipped)])

    def _first_hypotheses(self, bank: Bank) -> Bank:
        model, samples = self.model, bank.samples
        state, spread = fit_first_state(
            model, samples.values, samples.noise + model.per_observation(model.correlated_noise)
        )
        # Wide enough that these samples, which are about to be filtered, do not count twice.
        wide = np.minimum(10 * spread, np.broadcast_to(model.state_prior[1], state.shape).ravel())
        prior, hypotheses = (
            Prior(
                Gaussian(state.ravel(), np.diag(wide**2)),
                *prior_range(model, state),
                _STATE_TOLERANCE * spread,
            ),
            [],
        )
        for level in range(1, self.level + 1):
            loop = closed_loop(model, level)
            starts = [
                (cell, model.steady_start is not None) for cell in range(model.cells if level == 2 else 1)
            ]
            for cell, steady in dict.fromkeys([*starts, (level - 1 if model.cells > 1 else 0, False)]):
                hypotheses += _sound(
                    partial(moves.first_hypothesis, loop, level, prior, cell, steady, samples)
                )
        return self._with(bank._replace(prior=prior), hypotheses)

    def _tolerance(self, bank: Bank, hypothesis: Hypothesis) -> np.ndarray:
        assert bank.prior
        return np.append(bank.prior.state_tolerance, _TOLERANCE * bank.prior.span(self.loop(hypothesis)))

    def _polished(
        self, bank: Bank, hypothesis: Hypothesis, slack: float, rounds: int, worst: float = np.inf
    ) -> Hypothesis | None:
        for _ in range(rounds):
            hypothesis, solved = refit(
                self.loop(hypothesis), hypothesis, bank.samples, slack * self._tolerance(bank, hypothesis)
            )
            if hypothesis.hope > worst:
                return None
            if not solved:
                break
        return hypothesis

    def _refined(self, bank: Bank, budget: int) -> Bank:
        leaders, count, refined = _leaders(bank.hypotheses), bank.samples.count, []
        least = min(leader.cost for leader in leaders.values())
        for h in sorted(bank.hypotheses, key=lambda h: (h.due, h.cost)):
            if h.due <= count and budget > 0:
                with suppress(FloatingPointError):
                    loop, leader = self.loop(h), leaders[h.label.level]
                    slack = 1 + min(max(h.hope - least, 0.0), 30.0) / _SLACK_COST
                    # A model that is far behind needs only a rough evidence.
                    pause = loop.steps * (1 + count // (2 * self.window) if count < 6 * self.window else 3)
                    changes = {int(np.sign(leader.rung - h.rung)), int(moves.unease(h)[-1] > 2.0)}
                    if h is leader and count % self.window < pause:
                        changes |= {1, -1}
                    h = moves.on_best_rung(loop, h, changes, bank.samples)
                    h, solved = refit(loop, h, bank.samples, slack * self._tolerance(bank, h))
                    eager = 0 < h.restless < 4 and h.hope < least + _HOPELESS
                    h, budget = (
                        replace(
                            h, due=count + (1 if eager else pause * (1 + (h.hope > least + 2 * _HOPELESS)))
                        ),
                        budget - solved,
                    )
            refined.append(h)
        return self._with(bank, refined)

    def _variations(self, bank: Bank, parent: Hypothesis) -> moves.Variations:
        assert bank.prior
        return moves.Variations(parent, self.loop(parent), bank.prior, bank.samples)

    def _agenda(self, bank: Bank) -> Iterator[Callable[[int], Hypothesis | None] | None]:
        """The same list at every sample; an item is None while the bank already holds a good answer to it."""
        leaders = _leaders(h for h in bank.hypotheses if h.nodes[0].start == 0)
        if len(leaders) < self.level:
            return
        best, own = min(leaders.values(), key=lambda h: h.cost), leaders[self.level]
        around, loop = self._variations(bank, own), self.loop(own)
        close = [
            h
            for h in bank.hypotheses
            if h.label.level == 2 and h.cost < best.cost + _CLOSE and not _troubled(h)
        ]
        places = [
            (h.label.cells, around.prior.cells_of(loop, h.nodes[-1].after.mean[loop.unknowns])) for h in close
        ]
        for cell in sorted(range(self.model.cells), key=lambda cell: -abs(2 * cell + 1 - self.model.cells)):
            for player in range(self.model.game.players):
                known = any(label[player] == place[player] == cell for label, place in places)
                if player not in self.model.outsiders or (self.level == 1 and cell < 2):
                    yield None if known else partial(around.in_cell, player, cell)
        for phase in range(1, loop.steps + 1):
            known = any(
                h.label == own.label._replace(phase=phase, cells=around.prior.cells_of(loop, around.unknowns))
                for h in bank.hypotheses
            )
            yield (
                None
                if known
                else lambda _, phase=phase: around.restart(self.level, around.unknowns, phase=phase)
            )  # type: ignore[misc]
        if self.model.steady_start is not None:
            yield lambda _: around.restart(self.level, around.unknowns, steady=not own.label.steady)
        if self.level == 2:
            other = 3 - best.label.level
            yield lambda _: self._variations(bank, best).at_level(
                other, max(60.0, leaders[other].cost - best.cost)
            )
            yield lambda attempt: self._variations(bank, leaders[1]).in_cell(
                attempt % self.model.game.players, 0, attempt // 2
            )

    def _searched(self, bank: Bank) -> Bank:
        """A few more starts from the first sample, while it is in the horizon. Early fits are poor."""
        count, best = bank.samples.count, min(bank.hypotheses, key=lambda h: h.cost)
        if not WARM_UP + self.model.replan_every <= count <= _REMEMBERED_WINDOWS * self.window:
            return bank
        troubled = _troubled(best)
        wanted = 2 if count < 2 * self.window else 1 if troubled else int(count % 2 == 0)
        agenda, children, turn = list(self._agenda(bank)), [], bank.proposals
        while wanted and turn < bank.proposals + len(agenda):
            attempt, place = divmod(turn, len(agenda))
            turn += 1
            if propose := agenda[place]:
                children += _sound(partial(propose, attempt))
                wanted -= 1
        return self._adopted(bank._replace(proposals=turn), children)

    def _adopted(self, bank: Bank, children: list[Hypothesis]) -> Bank:
        """A newcomer's first evidence is only a promise, so it is refitted before it counts."""
        leaders, kept = _leaders(bank.hypotheses), list(bank.hypotheses)
        for child in children:
            worst = leaders[child.label.level].cost + _PROMISING
            if child.hope < worst:
                kept += _sound(partial(self._polished, bank, child, 1.5, 3, worst))
        return self._with(bank, kept)

    def _minds_changed(self, bank: Bank) -> Bank:
        count, best = bank.samples.count, min(bank.hypotheses, key=lambda h: h.cost)
        if (
            count < max(2 * self.window, bank.last_change + self.window // 2 * (count % self.window > 0))
            or len(best.nodes) < 3
        ):
            return bank
        leaders, children, step = _leaders(bank.hypotheses), [], None
        scores = moves.unease(replace(best, nodes=best.nodes[1:]))
        if scores.max() < _UNEASY and best.rung and count % self.window == 0:
            tight = moves.refiltered(self.loop(best), replace(best, rung=best.rung - 1), bank.samples, 0)
            scores = moves.unease(replace(tight, nodes=tight.nodes[1:])) + _UNEASY
        if scores.max() >= _UNEASY:
            # The effect of a change on positions takes a while to rise out of the noise.
            step = best.nodes[max(len(scores) - int(scores.argmax()) - 1, 1)].start
        for leader in leaders.values():
            onsets = {sum(node.start < step for node in leader.nodes[:-1]) if step else 0} - {0}
            if (
                leader.label.jumps
                and leader.label.jumps[-1][0] == leader.nodes[0].start
                and count % self.window == 0
            ):
                onsets.add(0)
            for onset in onsets:
                with suppress(FloatingPointError):
                    found = filter(
                        None, self._variations(bank, leader).changed_minds(onset, self.offline, count)
                    )
                    children += sorted(found, key=lambda h: h.hope)[:4]
        # Level 2 holds level 1 as a special case, so it can lag far behind only by a failed search.
        if (
            self.level == 2
            and count % self.window == 0
            and best.nodes[0].start
            and best.cost < leaders[2].cost - _HOPELESS / 2
        ):
            children += _sound(self._variations(bank, best).with_free_beliefs)
        return self._adopted(bank._replace(last_change=count) if step else bank, children)

    def _is_twin(self, bank: Bank, one: Hypothesis, other: Hypothesis) -> bool:
        """Whether two explanations differ in nothing that matters. The replanning phase soon stops mattering."""
        young = bank.samples.count < 2 * self.window
        if one.label[:2] != other.label[:2] or (young and one.label[2:4] != other.label[2:4]):
            return False
        (mean, covariance), part = one.nodes[-1].after, self.loop(one).unknowns
        gaps = np.abs(mean - other.nodes[-1].after.mean)[part]
        return bool(
            np.all(
                gaps
                < self._tolerance(bank, one)[part]
                + 1.5
                * np.sqrt(np.minimum(covariance.diagonal(), other.nodes[-1].after.covariance.diagonal()))[
                    part
                ]
            )
        )

    def _pruned(self, bank: Bank) -> Bank:
        leaders, kept = _leaders(bank.hypotheses), []
        least = min(leader.cost for leader in leaders.values())
        # The search needs a parent that reaches back to the first sample.
        needed = {
            id(h)
            for h in (
                *leaders.values(),
                *_leaders(h for h in bank.hypotheses if h.nodes[0].start == 0).values(),
            )
        }
        for h in sorted(bank.hypotheses, key=lambda h: (id(h) not in needed, h.cost)):
            leader = leaders[h.label.level]
            hopeful = h.hope < (leader.cost if h.label.level == self.level else least) + _HOPELESS
            if id(h) in needed or (hopeful and not any(self._is_twin(bank, h, other) for other in kept)):
                kept.append(h)
        return self._with(bank, kept[:_MOST])

    def _forgetful(self, bank: Bank) -> Bank:
        if self.offline:
            return bank
        oldest = bank.samples.count - _REMEMBERED_WINDOWS * self.window
        hypotheses = [
            forget(self.loop(h), h, sum(node.start < oldest for node in h.nodes[:-1]), False)
            for h in bank.hypotheses
        ]
        first = min(oldest - 12 * self.window, *(h.nodes[0].start for h in hypotheses))
        return self._with(bank._replace(samples=bank.samples.since(first)), hypotheses)
