"""The posterior observer: a bank of competing hypotheses, at bounded cost and memory for each sample.

Every sample reaches every hypothesis through its Kalman filter. Game solves, the scarce thing, go first to the
hypotheses whose weight could matter, and then to a search for new ones.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..games.errors import GameError
from ..planners.model import Model
from . import moves
from .bank import HOPELESS, Bank, leaders_of, rooted, sound
from .closed_loop import ClosedLoop, closed_loop
from .estimate import Estimate
from .fitting import catch_up, refit
from .hypothesis import Gaussian, Hypothesis, forget, smooth, smoothed_states
from .mixture import conclusions, launch, weights_of
from .prior import Prior
from .rollout import Launch
from .samples import Samples, weighed
from .search import Search
from .unknowns import fit_first_state, prior_range

WARM_UP = 6  # samples before the first estimate
_REMEMBERED_WINDOWS = 4
_BUDGET = 50  # intervals that may be solved again for each sample
_PROMISING = 30.0  # cost above the best of its level, up to which a newcomer is refitted
_SLACK_COST = 15.0  # for each such cost behind, a hypothesis is refitted one tolerance more loosely
_STATE_TOLERANCE = 0.4  # of the first state's standard deviation
_TOLERANCE = 0.035  # of an unknown's prior range
_MOST_HYPOTHESES = 12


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
        if bank.samples.end == 0 and np.isnan(sample).all() and self.model.clock == "plan":
            return bank._replace(origin=bank.origin + 1)
        samples, changed = weighed(bank.samples, sample, self.model, self.noise, self.window)
        if bank.hypotheses:
            samples, changed = self._screened(bank, samples, changed)
        bank = bank._replace(samples=samples)
        if not bank.hypotheses:
            all_seen = np.all(np.isfinite(samples.values).sum(axis=0) >= 3)
            if samples.end < (WARM_UP if all_seen else max(self.window, WARM_UP)):
                return bank
            bank = self._first_hypotheses(bank)
        bank = self._with(
            bank,
            (
                new
                for h in bank.hypotheses
                for new in sound(partial(catch_up, self.loop(h), h, samples, changed, self._tolerance(bank, h)))
            ),
        )
        bank = self._refined(bank, _BUDGET)
        search = partial(Search, self.model, self.level, self.window)
        if WARM_UP + self.model.replan_every <= samples.end <= _REMEMBERED_WINDOWS * self.window:
            bank = self._adopted(*search(bank).restarts())
        bank = self._adopted(*search(bank).changes_of_mind(self.offline))
        return self._forgetful(self._pruned(bank))

    def report(self, bank: Bank) -> Estimate:
        return conclusions(self.model, self.level, bank.hypotheses, bank.prior, bank.samples, bank.origin)

    def launches(self, bank: Bank) -> list[Launch]:
        own = [h for h in bank.hypotheses if h.label.level == self.level]
        weights = weights_of(own) if own else np.zeros(0)
        return [launch(self.loop(h), h, weight, bank.samples) for h, weight in zip(own, weights, strict=True)]

    def finish(self, bank: Bank) -> tuple[Bank, np.ndarray]:
        """Refit the whole recording closely. Returns the best hypothesis's smoothed states too."""
        bank = self._with(
            bank, (new for h in bank.hypotheses for new in sound(partial(self._polished, bank, h, 0.2, 8)))
        )
        best = bank.hypotheses[0]
        states = np.concatenate([*best.past.states, *smoothed_states(self.loop(best), best)])
        unseen = np.full((bank.origin, states.shape[1]), np.nan)
        return bank, np.vstack([unseen, states[: bank.samples.end]]).reshape(-1, *self.model.game.state_shape)

    def _with(self, bank: Bank, hypotheses: Iterable[Hypothesis]) -> Bank:
        kept = sorted(hypotheses, key=lambda h: (h.label.level != self.level, h.cost))
        if len({h.label.level for h in kept}) < self.level:
            raise GameError("the game's dynamics or observations are not finite under any hypothesis")
        return bank._replace(hypotheses=tuple(kept))

    def _screened(self, bank: Bank, samples: Samples, changed: int) -> tuple[Samples, int]:
        """With recent outliers marked, as the best hypothesis sees them."""
        best = bank.best
        start = max(samples.end - self.window, *(h.nodes[0].start for h in bank.hypotheses))
        loop, recent = (self.loop(best), replace(best, nodes=tuple(node for node in best.nodes if node.end > start)))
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
            Prior(Gaussian(state.ravel(), np.diag(wide**2)), *prior_range(model, state), _STATE_TOLERANCE * spread),
            [],
        )
        for level in range(1, self.level + 1):
            loop = closed_loop(model, level)
            starts = [(cell, model.steady_start is not None) for cell in range(model.cells if level == 2 else 1)]
            for cell, steady in dict.fromkeys([*starts, (level - 1 if model.cells > 1 else 0, False)]):
                hypotheses += sound(partial(moves.first_hypothesis, loop, level, prior, cell, steady, samples))
        return self._with(bank._replace(prior=prior), hypotheses)

    def _tolerance(self, bank: Bank, hypothesis: Hypothesis) -> np.ndarray:
        assert bank.prior
        return np.append(
            bank.prior.state_tolerance * 2.0 ** min(hypothesis.rung, 0),
            _TOLERANCE * bank.prior.span(self.loop(hypothesis)),
        )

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
        assert bank.prior
        leaders, count, refined = leaders_of(bank.hypotheses), bank.samples.end, []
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
                        changes |= {1, -1, bank.best.rung - h.rung}
                    h = moves.on_best_rung(loop, bank.prior, h, changes, bank.samples)
                    h, solved = refit(loop, h, bank.samples, slack * self._tolerance(bank, h))
                    eager = 0 < h.restless < 4 and h.hope < least + HOPELESS
                    h, budget = (
                        replace(h, due=count + (1 if eager else pause * (1 + (h.hope > least + 2 * HOPELESS)))),
                        budget - solved,
                    )
            refined.append(h)
        return self._with(bank, refined)

    def _adopted(self, bank: Bank, children: list[Hypothesis]) -> Bank:
        """A newcomer's first evidence is only a promise, so it is refitted before it counts."""
        leaders, kept = leaders_of(bank.hypotheses), list(bank.hypotheses)
        for child in children:
            worst = leaders[child.label.level].cost + _PROMISING
            settled = (h for h in kept if not h.restless and h.cost < child.hope)
            if child.hope < worst and not any(self._is_twin(bank, child, h) for h in settled):
                kept += sound(partial(self._polished, bank, child, 1.5, 3, worst))
        return self._with(bank, kept)

    def _is_twin(self, bank: Bank, one: Hypothesis, other: Hypothesis) -> bool:
        """Whether two explanations differ in nothing that matters. The replanning phase soon stops mattering."""
        young = bank.samples.end < 2 * self.window
        if one.label[:2] != other.label[:2] or (young and one.label[2:4] != other.label[2:4]):
            return False
        (mean, covariance), part = one.nodes[-1].after, self.loop(one).unknowns
        gaps = np.abs(mean - other.nodes[-1].after.mean)[part]
        spreads = np.sqrt(np.minimum(covariance.diagonal(), other.nodes[-1].after.covariance.diagonal()))[part]
        return bool(np.all(gaps < self._tolerance(bank, one)[part] + 1.5 * spreads))

    def _pruned(self, bank: Bank) -> Bank:
        kept: list[Hypothesis] = []
        leaders = leaders_of(bank.hypotheses)
        least = min(leader.cost for leader in leaders.values())
        # The search needs a parent that reaches back to the first sample.
        needed = {id(h) for h in (*leaders.values(), *rooted(bank).values())}
        for h in sorted(bank.hypotheses, key=lambda h: (id(h) not in needed, h.cost)):
            leader = leaders[h.label.level]
            hopeful = h.hope < (leader.cost if h.label.level == self.level else least) + HOPELESS
            if id(h) in needed or (hopeful and not any(self._is_twin(bank, h, other) for other in kept)):
                kept.append(h)
        return self._with(bank, kept[:_MOST_HYPOTHESES])

    def _forgetful(self, bank: Bank) -> Bank:
        if self.offline:
            return bank
        oldest = bank.samples.end - _REMEMBERED_WINDOWS * self.window
        hypotheses = [
            forget(self.loop(h), h, sum(node.start < oldest for node in h.nodes[:-1]), False) for h in bank.hypotheses
        ]
        first = min(oldest - 12 * self.window, *(h.nodes[0].start for h in hypotheses))
        return self._with(bank._replace(samples=bank.samples.since(first)), hypotheses)
