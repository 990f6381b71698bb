"""The posterior observer: a bank of competing hypotheses, at bounded cost and memory for each sample.

Every sample reaches every hypothesis through its Kalman filter. Game solves, the scarce thing, go to the hypotheses
whose linearisation is most in doubt and whose weight could matter.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..games.checks import GameError
from ..planners.model import Model
from . import moves
from .closed_loop import ClosedLoop, closed_loop
from .hypothesis import Gaussian, Hypothesis, Label, catch_up, forget, refit, smooth
from .estimate import Estimate
from .mixture import conclusions, launch, weights_of
from .rollout import Launch
from .samples import Samples, estimate_noise
from .unknowns import fit_first_state, prior_range

import os


def _e(k, d):
    return type(d)(os.environ.get(k, d))


WARM_UP = 6  # samples before the first estimate
_REMEMBERED_WINDOWS = _e("RW", 4)
_BUDGET = _e("BU", 40)  # intervals that refits may play for each sample
_WORTH_A_REFIT = _e("WR", 1.0)
_HOPELESS = _e("HO", 30.0)  # cost above the best of its level
_LEAST_NOISE = 1e-3


class Bank(NamedTuple):
    """The observer's state: NumPy arrays only, never changed in place."""

    samples: Samples
    hypotheses: tuple[Hypothesis, ...] = ()
    ranges: tuple[np.ndarray, np.ndarray] | None = None
    first_state: Gaussian | None = None
    visits: int = 0
    origin: int = 0  # samples dropped before anything was seen
    tried: frozenset[Label] = frozenset()
    last_change: int = 0
    credit: int = 0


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
        samples, changed = self._weighed(bank.samples, sample)
        if not bank.hypotheses:
            bank = bank._replace(samples=samples)
            if not self._ready(samples):
                return bank
            bank = self._first_hypotheses(bank)
        else:
            samples, changed = self._screened(bank, samples, changed)
            bank = self._kept(bank, (self._caught_up(h, samples, changed) for h in bank.hypotheses))._replace(
                samples=samples
            )
        return self._forgetful(self._pruned(self.refined(self._varied(bank), _BUDGET)))

    def report(self, bank: Bank) -> Estimate:
        return conclusions(self.model, self.level, bank.hypotheses, bank.ranges, bank.samples, bank.origin)

    def launches(self, bank: Bank) -> list[Launch]:
        own = [h for h in bank.hypotheses if h.label.level == self.level]
        weights = weights_of(own) if own else []
        return [launch(self.loop(h), h, weight, bank.samples) for h, weight in zip(own, weights, strict=True)]

    def finish(self, bank: Bank) -> tuple[Bank, np.ndarray]:
        """Refit the whole recording until nothing improves. Returns the best hypothesis's smoothed states too."""
        bank = self._pruned(self.refined(bank, 20 * bank.samples.count))
        best = bank.hypotheses[0]
        states = np.concatenate(forget(self.loop(best), best, len(best.nodes), True).past.states)
        unseen = np.full((bank.origin, states.shape[1]), np.nan)
        return bank, np.vstack([unseen, states[: bank.samples.count]]).reshape(
            -1, *self.model.game.state_shape
        )

    def _ready(self, samples: Samples) -> bool:
        all_seen = np.all(np.isfinite(samples.values).sum(axis=0) >= 3)
        return samples.count >= (WARM_UP if all_seen else max(self.window, WARM_UP))

    def _weighed(self, samples: Samples, sample: np.ndarray) -> tuple[Samples, int]:
        """With the new sample, and the first step whose weight has changed."""
        given = self.noise if isinstance(self.noise, float) else self.model.noise
        nominal = np.maximum(self.model.per_observation(given), _LEAST_NOISE)
        samples = samples.append(sample, nominal)
        if isinstance(self.noise, float):
            return samples, samples.count - 1
        ratio, evidence = estimate_noise(samples.values[-16 * self.window :], nominal)
        plainly_noisier = ratio > 1 + 5 / np.sqrt(evidence + 1) and not np.any(self.model.correlated_noise)
        if self.noise == "estimate" or plainly_noisier:
            nominal = np.maximum(ratio * nominal, _LEAST_NOISE)
        # The first estimates are rough, so they are revised while no hypothesis has yet forgotten a sample.
        revise = (
            samples.count <= 2 * self.window and samples.count % 3 == 0 and np.any(samples.noise != nominal)
        )
        changed = 0 if revise else samples.count - 1
        samples.noise[max(changed - samples.first, 0) :] = nominal
        return samples, changed

    def _screened(self, bank: Bank, samples: Samples, changed: int) -> tuple[Samples, int]:
        """With outliers marked, as the best hypothesis sees them."""
        best = bank.hypotheses[0]
        loop = self.loop(best)
        fitted = np.concatenate(
            [
                (node.interval.value + node.interval.jacobian @ (point - node.interval.point))[: -loop.size]
                for node, point in zip(best.nodes, smooth(loop, best), strict=True)
            ]
        ).reshape(-1, loop.sights)
        start = max(best.nodes[0].start, *(h.nodes[0].start for h in bank.hypotheses))
        fitted = np.vstack(
            [
                fitted[start - best.nodes[0].start : samples.count - 1 - best.nodes[0].start],
                samples.values[-1:],
            ]
        )
        screened = samples.with_outliers(start, fitted)
        flipped = np.flatnonzero((screened.outlier != samples.outlier).any(axis=1))
        return screened, min([changed, *(samples.first + flipped)])

    def _caught_up(self, hypothesis: Hypothesis, samples: Samples, changed: int) -> Hypothesis | None:
        with suppress(FloatingPointError):
            return catch_up(self.loop(hypothesis), hypothesis, samples, changed)
        return None

    def _kept(self, bank: Bank, hypotheses: Iterable[Hypothesis | None]) -> Bank:
        """The best of the observer's own level comes first."""
        kept = sorted(filter(None, hypotheses), key=lambda h: (h.label.level != self.level, h.cost))
        if not kept or kept[0].label.level != self.level:
            raise GameError("the game's dynamics or observations are not finite under any hypothesis")
        return bank._replace(hypotheses=tuple(kept))

    def _first_hypotheses(self, bank: Bank) -> Bank:
        model, samples = self.model, bank.samples
        state, spread = fit_first_state(
            model, samples.values, samples.noise + model.per_observation(model.correlated_noise)
        )
        # Wide enough that these samples, which are about to be filtered, do not count twice.
        spread = np.minimum(10 * spread, np.broadcast_to(model.state_prior[1], state.shape).ravel())
        prior, ranges, hypotheses = Gaussian(state.ravel(), np.diag(spread**2)), prior_range(model, state), []
        for level in range(1, self.level + 1):
            loop = closed_loop(model, level)
            for cell in range(moves.cell_count(loop)):
                with suppress(FloatingPointError):
                    label = Label(level, cell, loop.steps - cell % loop.steps)
                    hypotheses.append(
                        moves.grown(loop, moves.from_cell(loop, label, prior, ranges, samples), samples)
                    )
        return self._kept(
            bank._replace(first_state=prior, ranges=ranges, tried=frozenset(h.label for h in hypotheses)),
            hypotheses,
        )

    def _leaders(self, bank: Bank) -> dict[int, Hypothesis]:
        return {h.label.level: h for h in reversed(bank.hypotheses)}

    def _varied(self, bank: Bank) -> Bank:
        children: list[Hypothesis] = []
        count, leaders = bank.samples.count, self._leaders(bank)
        best = min(leaders.values(), key=lambda h: h.cost)
        with suppress(FloatingPointError):
            onset = (
                moves.change_onset(best)
                if count >= bank.last_change + self.window // 2 and count > 2 * self.window
                else None
            )
            if onset is not None:
                bank = bank._replace(last_change=count)
                children.extend(self._changed_minds(bank, best.nodes[onset].start))
            if count % self.window == 0 or onset is not None:
                children.extend(self._other_rungs(bank))
            if self.window <= count <= 3 * self.window:
                children.extend(self._other_phases(bank))
            if _e("G0", 11) <= count <= _e("G1", 45):
                bank, child = self._regrafted(bank, best)
                children.extend(child)
        if not children:
            return bank
        tried = bank.tried | {
            child.label for child in children if not child.label.jumps and not child.label.rungs
        }
        return self._kept(bank._replace(tried=tried), [*bank.hypotheses, *children])

    def _regrafted(self, bank: Bank, best: Hypothesis) -> tuple[Bank, list[Hypothesis]]:
        """The next cell of the prior that lags, fitted afresh along the best trajectory. Early fits are poor."""
        if best.nodes[0].start or bank.first_state is None or bank.ranges is None:
            return bank, []
        loops = {level: closed_loop(self.model, level) for level in range(1, self.level + 1)}
        cells = [(level, cell) for level, loop in loops.items() for cell in range(moves.cell_count(loop))]
        close = {h.label[:2] for h in bank.hypotheses if h.cost < best.cost + _e("CL", 4.0)}
        for visit in range(bank.visits, bank.visits + len(cells)):
            level, cell = cells[visit % len(cells)]
            if (level, cell) not in close:
                label = Label(level, cell, best.label.phase)
                seedling = moves.from_cell(loops[level], label, bank.first_state, bank.ranges, bank.samples)
                path = moves.path_of(self.loop(best), best)[: _e("PL", 8)]
                return bank._replace(visits=visit + 1), [
                    moves.grown(loops[level], seedling, bank.samples, path)
                ]
        return bank, []

    def _changed_minds(self, bank: Bank, step: int) -> Iterator[Hypothesis]:
        for leader in self._leaders(bank).values():
            onset = sum(node.start < step for node in leader.nodes[:-1])
            if onset and bank.ranges:
                yield from moves.changed_minds(
                    self.loop(leader), leader, onset, bank.ranges, bank.samples, self.offline
                )

    def _other_rungs(self, bank: Bank) -> Iterator[Hypothesis]:
        for leader in self._leaders(bank).values():
            rivals = {
                h.label.rung
                for h in bank.hypotheses
                if h.label._replace(rungs=()) == leader.label._replace(rungs=())
            }
            for change in (1, -1):
                if leader.label.rung + change in set(range(moves.TOP_RUNG + 1)) - rivals:
                    yield moves.loosened(self.loop(leader), leader, change, bank.samples)

    def _other_phases(self, bank: Bank) -> Iterator[Hypothesis]:
        """One untried phase of a strong hypothesis: a recording need not begin on a replanning step."""
        leaders = self._leaders(bank)
        least = min(leader.cost for leader in leaders.values())
        for parent in sorted(bank.hypotheses, key=lambda h: h.cost - leaders[h.label.level].cost):
            strong = (
                parent.cost < leaders[parent.label.level].cost + _e("ST", 3.0)
                and parent.cost < least + _HOPELESS
            )
            if strong and parent.nodes[0].start == 0 and not parent.label.rungs:
                loop = self.loop(parent)
                for phase in range(loop.steps, 0, -1):
                    if (label := parent.label._replace(phase=phase)) not in bank.tried:
                        yield moves.restarted(
                            loop, parent, label, moves.best_start(loop, parent), bank.samples
                        )
                        return

    def refined(self, bank: Bank, budget: int) -> Bank:
        """Spend about `budget` intervals of play on the refits that could change the answer most."""
        hypotheses, credit = list(bank.hypotheses), min(bank.credit, 0) + budget
        while credit > 0:
            least = {
                level: min(h.cost for h in hypotheses if h.label.level == level)
                for level in {h.label.level for h in hypotheses}
            }
            urgency = [self._urgency(h, least) for h in hypotheses]
            index = int(np.argmax(urgency))
            if urgency[index] <= 0:
                break
            chosen = hypotheses[index]
            if chosen.step_length == 0:
                chosen = replace(chosen, step_length=1.0)
            hypotheses[index], played = refit(self.loop(chosen), chosen, bank.samples)
            credit -= max(played, 1)
        return self._kept(bank._replace(credit=credit), hypotheses)

    def _urgency(self, hypothesis: Hypothesis, least: dict[int, float]) -> float:
        stuck = hypothesis.step_length == 0
        pending = (
            hypothesis.promise - 2 * hypothesis.shortfall - 2
            if stuck
            else hypothesis.promise * min(1.0, 2 * hypothesis.step_length)
        )
        level = hypothesis.label.level
        behind = max(hypothesis.cost - (0.0 if stuck else hypothesis.doubt / 2) - least[level], 0.0)
        if level != self.level:
            behind += min(max(least[level] - least[self.level] - _HOPELESS / 2, 0.0), 2 * _HOPELESS)
        threshold = _WORTH_A_REFIT * (1 + behind / _e("TH", 3.0))
        return float(np.log(pending / threshold) / (1 + behind / 6)) if pending > threshold else 0.0

    def _pruned(self, bank: Bank) -> Bank:
        leaders, kept = self._leaders(bank), []
        least = min(leader.cost for leader in leaders.values())
        for h in bank.hypotheses:
            leader = leaders[h.label.level]
            hope = h.doubt * max(0.0, 1 - h.refits / _e("RF", 12)) if h.step_length else 0.0
            margin = _HOPELESS if h.label.level == self.level or leader.cost < least + _HOPELESS else 0.0
            twin = h.refits >= 3 and any(h.label == other.label for other in kept)
            if h is leader or (h.cost - hope < leader.cost + margin and not twin):
                kept.append(h)
        most = self.model.hypotheses + _e("EX", 8)
        ranked = sorted(
            kept,
            key=lambda h: (
                h.refits >= 3 and h is not leaders[h.label.level],
                h.cost - leaders[h.label.level].cost,
            ),
        )
        return self._kept(bank, ranked[: most + 12][: most + sum(h.refits < 3 for h in ranked)])

    def _forgetful(self, bank: Bank) -> Bank:
        if self.offline:
            return bank
        oldest = bank.samples.count - _REMEMBERED_WINDOWS * self.window
        hypotheses = [
            forget(self.loop(h), h, sum(node.start < oldest for node in h.nodes[:-1]), False)
            for h in bank.hypotheses
        ]
        return self._kept(bank._replace(samples=bank.samples.since(oldest - 12 * self.window)), hypotheses)
