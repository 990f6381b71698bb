"""The posterior observer's steps, at bounded cost and memory for each sample.

Every sample reaches every hypothesis through its Kalman filter. Game solves, the scarce thing, go first to the
hypotheses whose weight could matter, and then to a search for new ones.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...games.errors import GameError
from ...planners.model import Model
from ..estimate import Estimate
from ..rollout import ForecastStart
from ..unknowns import fit_first_state
from .bank import Bank, best_of, if_finite, leaders_of
from .context import Background, Context, DriverKind, Family, Start
from .fit import at_noise_level, catch_up, converged, refit
from .hypothesis import Hypothesis, smoothed, smoothed_states
from .proposals import first_hypothesis
from .reduction import are_alike, reduced, without_hopeless_drivers, without_old_intervals
from .report import Report, before_any_fit
from .samples import Samples, with_faults, with_outliers, with_sample
from .search import Search
from .settings import Settings
from .state_space import compile_together

_FEWEST_SAMPLES = 3  # of each coordinate, for a first state
_LONGEST_PAUSE = 3  # intervals between refits
KINDS: tuple[DriverKind, ...] = ("exact", "individual")


@dataclass(frozen=True)
class Posterior:
    model: Model  # of exact drivers
    models: Mapping[DriverKind, Model]  # the kinds of drivers that are weighed
    background: Background
    level: int
    window: int
    noise: float | str | None
    settings: Settings
    offline: bool = False

    def init(self) -> Bank:
        return Bank(Samples.empty(int(np.prod(self.model.observation_shape))))

    def update(self, bank: Bank, sample: np.ndarray) -> Bank:
        if bank.samples.end == 0 and np.isnan(sample).all() and self.model.clock == "plan":
            return bank._replace(origin=bank.origin + 1)
        samples = with_sample(bank.samples, sample, self.model, self.noise, self.window, self.settings)
        if bank.hypotheses:
            samples = self._screened(bank._replace(samples=samples))
        changed = samples.first_change_from(bank.samples)
        bank = bank._replace(samples=samples)
        if not bank.hypotheses:
            if not self._can_start(samples):
                return bank
            bank = self._started(bank)

        context = self._context(bank)
        bank = self._with(bank, (new for old in bank.hypotheses for new in if_finite(catch_up, context, old, changed)))
        for drivers in dict.fromkeys(hypothesis.family.drivers for hypothesis in bank.hypotheses):
            if drivers == "individual" or not self._exact_drivers_wait(bank):
                bank = self._refitted(context, bank, drivers)
                bank = self._searched(context, bank, Family(drivers, self.level))
        return self._reduced(context, bank)

    def report(self, bank: Bank) -> Estimate:
        if not bank.hypotheses:
            drivers: DriverKind = "individual" if "individual" in self.models else "exact"
            return before_any_fit(self.model, self.level, bank.origin + bank.samples.end, drivers)
        return self._report(bank).estimate()

    def forecast_starts(self, bank: Bank) -> list[ForecastStart]:
        return self._report(bank).forecast_starts() if bank.hypotheses else []

    def ranks(self, bank: Bank, values: np.ndarray) -> np.ndarray:
        """The probability that each entry of the flattened estimate is below its value."""
        return self._report(bank).ranks(values)

    def finish(self, bank: Bank) -> tuple[Bank, np.ndarray]:
        """Refit the whole recording closely. Returns the best hypothesis's smoothed states too."""
        context = self._context(bank)
        slack = self.settings.offline_tolerance
        refits = self.settings.offline_refits
        bank = self._with(
            bank, (new for old in bank.hypotheses for new in if_finite(converged, context, old, slack, refits))
        )
        best = self._report(bank).best
        states = np.concatenate([*best.past.states, *smoothed_states(context, best)])
        unseen = np.full((bank.origin, states.shape[1]), np.nan)
        return bank, np.vstack([unseen, states[: bank.samples.end]]).reshape(-1, *self.model.game.state_shape)

    def _context(self, bank: Bank) -> Context:
        assert bank.start
        return Context(self.models, self.background, self.settings, self.window, bank.start, bank.samples)

    def _report(self, bank: Bank) -> Report:
        return Report(self._context(bank), bank, self.model, self.level)

    def _with(self, bank: Bank, hypotheses: Iterable[Hypothesis]) -> Bank:
        kept = sorted(hypotheses, key=lambda hypothesis: hypothesis.cost)
        families = {hypothesis.family for hypothesis in kept}
        whole = {kind for kind in KINDS if all(Family(kind, level + 1) in families for level in range(self.level))}
        if not whole:
            raise GameError("the game's dynamics or observations are not finite under any hypothesis")
        return bank._replace(hypotheses=tuple(each for each in kept if each.family.drivers in whole))

    def _exact_drivers_wait(self, bank: Bank) -> bool:
        """Far behind, they get a turn only now and then: fitting a wrong model is slow, as well as useless."""
        exact = best_of(hypothesis for hypothesis in bank.hypotheses if hypothesis.family.drivers == "exact")
        far_behind = exact.cost > bank.hypotheses[0].cost + self.settings.hopeless_cost
        return far_behind and bank.samples.end % self.settings.waiting_samples > 0

    def _can_start(self, samples: Samples) -> bool:
        all_seen = np.all(np.isfinite(samples.values).sum(axis=0) >= _FEWEST_SAMPLES)
        return samples.end >= (self.settings.warm_up if all_seen else max(self.window, self.settings.warm_up))

    def _started(self, bank: Bank) -> Bank:
        model, samples = self.model, bank.samples
        noise = samples.noise + model.per_observation(model.correlated_noise)
        bank = bank._replace(start=Start(*fit_first_state(model, samples.values, noise)))
        context, hypotheses = self._context(bank), []
        compile_together([context.space(Family(drivers, self.level)) for drivers in self.models], context.start.state)
        for level in range(1, self.level + 1):
            starts = [(cell, model.steady_start is not None) for cell in range(model.cells if level == 2 else 1)]
            unsteady = (min(level, model.cells) - 1, False)
            for drivers in self.models:
                for cell, steady in dict.fromkeys([*starts, unsteady]):
                    hypotheses += if_finite(first_hypothesis, context, Family(drivers, level), cell, steady)
        return self._with(bank, hypotheses)

    def _screened(self, bank: Bank) -> Samples:
        """With faults marked, and recent outliers as the best hypothesis sees them."""
        context, best = self._context(bank), bank.hypotheses[0]
        oldest = max(hypothesis.segments[0].start for hypothesis in bank.hypotheses)
        start, space = max(bank.samples.end - self.window, oldest), context.space(best.family)
        first = sum(segment.end <= start for segment in best.segments)
        recent = zip(best.segments[first:], smoothed(context, best, first), strict=True)
        values = [segment.interval.offset + segment.interval.jacobian @ point for segment, point in recent]
        fitted = np.concatenate([value[: -space.size] for value in values]).reshape(-1, space.observation_size)
        samples = with_outliers(bank.samples, start, fitted[start - best.segments[first].start :], self.settings)
        return with_faults(samples, self.model, oldest, self.settings)

    def _refitted(self, context: Context, bank: Bank, drivers: DriverKind) -> Bank:
        """Those that are due, longest waiting first, until the sample's solves are spent."""
        own = [hypothesis for hypothesis in bank.hypotheses if hypothesis.family.drivers == drivers]
        refitted = [hypothesis for hypothesis in bank.hypotheses if hypothesis.family.drivers != drivers]
        leaders = leaders_of(own)
        best = best_of(own)
        budget = self.settings.solves_per_sample
        for hypothesis in sorted(own, key=lambda each: (each.next_refit, each.cost)):
            if hypothesis.next_refit <= bank.samples.end and budget > 0:
                with suppress(FloatingPointError):
                    hypothesis, solved = self._refit(context, hypothesis, leaders[hypothesis.family], best)
                    budget -= solved
            refitted.append(hypothesis)
        return self._with(bank, refitted)

    def _refit(
        self, context: Context, hypothesis: Hypothesis, leader: Hypothesis, best: Hypothesis
    ) -> tuple[Hypothesis, int]:
        """One that is far behind needs only a rough evidence, so it is refitted loosely and seldom."""
        settings, count = self.settings, context.samples.end
        pause = self.model.replan_every * min(1 + count // (settings.youth * self.window), _LONGEST_PAUSE)
        behind = max(hypothesis.linear_cost - best.cost, 0.0)
        slack = min(1 + behind / settings.tolerance_cost, settings.greatest_tolerance)

        present = hypothesis.noise_level
        noise_levels = {present + int(np.sign(leader.noise_level - present))}
        if hypothesis.surprise[-1] > settings.poor_fit:
            noise_levels.add(present + 1)
        if hypothesis is leader and count % self.window < pause:
            noise_levels |= {present - 1, present + 1, best.noise_level}
        noise_levels = (noise_levels - {present}) & set(context.noise_levels(hypothesis.family))
        rivals = [hypothesis, *(at_noise_level(context, hypothesis, level) for level in sorted(noise_levels))]
        hypothesis, solved = refit(context, min(rivals, key=lambda rival: rival.linear_cost), slack)

        behind = hypothesis.linear_cost - best.cost
        if 0 < hypothesis.moving_refits <= settings.eager_refits and behind < settings.hopeless_cost:
            pause = 1
        elif behind > 2 * settings.hopeless_cost:
            pause *= 2
        return replace(hypothesis, next_refit=count + pause), solved

    def _searched(self, context: Context, bank: Bank, family: Family) -> Bank:
        settings, count = self.settings, bank.samples.end
        if settings.warm_up + self.model.replan_every <= count <= settings.memory * self.window:
            turns = dict(zip(KINDS, bank.turns, strict=True))
            found = Search(context, bank, family).restarts(turns[family.drivers])
            turns[family.drivers] = found.turn
            bank = bank._replace(turns=(turns["exact"], turns["individual"]), refuted=bank.refuted | set(found.cells))
            bank = self._adopted(context, bank, found.hypotheses)
        best = bank.hypotheses[0]
        # Drivers who are far behind are not so for want of a change of mind, or the best would be surprised too.
        own_best = best_of(each for each in bank.hypotheses if each.family.drivers == family.drivers)
        if own_best.cost < best.cost + settings.hopeless_cost or family.drivers == "individual":
            children, surprised = Search(context, bank, family).changes_of_mind(self.offline)
            bank = self._adopted(context, bank, children)
            if surprised and family.drivers == [*self.models][-1]:
                bank = bank._replace(last_surprise=count)
        return bank

    def _adopted(self, context: Context, bank: Bank, children: list[Hypothesis]) -> Bank:
        """A newcomer's first evidence is only a promise, so it is refitted before it counts."""
        settings = self.settings
        leaders = leaders_of(bank.hypotheses)
        kept = list(bank.hypotheses)
        for child in children:
            worst = leaders[child.family].cost + settings.promising_cost
            settled = (other for other in kept if not other.moving_refits and other.cost < child.linear_cost)
            if child.linear_cost < worst and not any(are_alike(context, child, other) for other in settled):
                kept += if_finite(
                    converged, context, child, settings.newcomer_tolerance, settings.newcomer_refits, worst
                )
        return self._with(bank, kept)

    def _reduced(self, context: Context, bank: Bank) -> Bank:
        settings, end = self.settings, bank.samples.end
        kept = reduced(context, bank.hypotheses, self.level)
        bank = bank._replace(refuted=_refuted(context, bank))
        if end > settings.memory * self.window:
            kept = without_hopeless_drivers(context, kept)
        if self.offline:
            return self._with(bank, kept)
        kept = [without_old_intervals(context, hypothesis) for hypothesis in kept]
        first = min(end - settings.noise_memory * self.window, *(each.segments[0].start for each in kept))
        return self._with(bank._replace(samples=bank.samples.since(first)), kept)


def _refuted(context: Context, bank: Bank) -> frozenset[tuple[Family, int, int]]:
    """The cells that were searched, or have had a hypothesis, and whose last one was not among the best."""
    leaders = leaders_of(bank.hypotheses)
    seen, hopeful = set(bank.refuted), set()
    for hypothesis in bank.hypotheses:
        cells = {(hypothesis.family, player, cell) for player, cell in enumerate(hypothesis.label.cells)}
        seen |= cells
        if hypothesis.cost < leaders[hypothesis.family].cost + context.settings.known_cost:
            hopeful |= cells
    return frozenset(seen - hopeful)
