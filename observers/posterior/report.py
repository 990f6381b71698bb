"""What a bank of hypotheses says, taken together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from ...games.status import Status
from ...planners.model import Model, per_parameter
from ..estimate import CONVINCING, SUGGESTIVE, Estimate, Explanation, StylePosterior
from ..rollout import ForecastStart
from ..unknowns import prior_range
from . import kalman
from .bank import Bank, best_of
from .context import Context, DriverKind, Family
from .evidence import explains, log_bayes_factor, log_evidence, logsumexp
from .hypothesis import Hypothesis, smoothed_states
from .mixture import QUANTILES, Components, components, joined, mix, moments, ranks, weights_of
from .prior import FLAT_SPREAD

_DEFAULT_RESOLUTION = 0.3  # of the prior's range


def before_any_fit(model: Model, level: int, samples: int, drivers: DriverKind) -> Estimate:
    """The prior. `model` is that of exact drivers, whose parameters are the ones reported."""
    lower, upper = (np.broadcast_to(bound, model.belief_shape) for bound in model.bounds)
    span = upper - lower
    parameter = np.broadcast_to(np.arange(span[0].size), (len(span), span[0].size)).ravel()
    tied = np.equal.outer(parameter, parameter) if level == 1 else np.eye(span.size)
    return Estimate(
        level=level,
        method="posterior",
        samples=samples,
        drivers=drivers,
        estimate=(lower + upper) / 2,
        prior=np.stack([lower, upper], axis=-1),
        interval=lower[..., None] + span[..., None] * QUANTILES,
        identified=np.zeros(span.shape, bool),
        covariance=tied * (FLAT_SPREAD * span.ravel()) ** 2,
        log_bayes_factor=0.0 if level == 2 else None,
        explained=True,
    )


@dataclass(frozen=True)
class Report:
    context: Context
    bank: Bank
    model: Model  # of exact drivers, whose parameters are the ones reported
    level: int

    @cached_property
    def _evidence(self) -> dict[Family, float]:
        return log_evidence(self.context, self.bank)

    @cached_property
    def _shares(self) -> dict[Family, float]:
        """The probability of each kind of drivers, at the observer's level."""
        families = [family for family in self._evidence if family.level == self.level]
        return dict(zip(families, softmax([self._evidence[family] for family in families]), strict=True))

    def _members(self, family: Family) -> list[Hypothesis]:
        return [hypothesis for hypothesis in self.bank.hypotheses if hypothesis.family == family]

    def _evidence_of(self, drivers: DriverKind) -> dict[Family, float]:
        return {family: value for family, value in self._evidence.items() if family.drivers == drivers}

    @cached_property
    def _exact_log_odds(self) -> float:
        exact, individual = (logsumexp(list(self._evidence_of(kind).values())) for kind in ("exact", "individual"))
        return float(exact - individual)

    @property
    def drivers(self) -> DriverKind:
        return "exact" if self._exact_log_odds > 0 else "individual"

    @property
    def best(self) -> Hypothesis:
        return self._members(Family(self.drivers, self.level))[0]

    def _wishes(self, family: Family) -> Components:
        entries = self.context.space(family).tying.wishes.ravel()
        return components(self.context, family, self._members(family), entries, self._shares[family])

    def ranks(self, values: np.ndarray) -> np.ndarray:
        return ranks(joined([self._wishes(family) for family in self._shares]), values)

    def estimate(self) -> Estimate:
        context = self.context
        bank = self.bank
        best = self.best
        shape = self.model.belief_shape
        parts = joined([self._wishes(family) for family in self._shares])
        mixture = mix(parts)
        ranges = np.stack(prior_range(self.model, context.start.state), axis=-1).reshape(*shape[1:], 2)
        widest = _DEFAULT_RESOLUTION * np.diff(ranges)[..., 0]
        if self.model.resolution is not None:
            widest = per_parameter(self.model, "resolution", self.model.resolution)
        explained = explains(context, best) or explains(context, best_of(bank.hypotheses))
        state = smoothed_states(context, best, -1)[0][bank.samples.end - 1 - best.segments[-1].start]
        means = parts.points.mean(axis=1).reshape(-1, *shape)
        order = np.argsort(-parts.weights, kind="stable")
        return Estimate(
            level=self.level,
            method="posterior",
            samples=bank.origin + bank.samples.end,
            estimate=mixture.mean.reshape(shape),
            prior=np.broadcast_to(ranges, (*shape, 2)).copy(),
            interval=mixture.interval.reshape(*shape, 2),
            identified=(mixture.width.reshape(shape) < widest) & explained,
            covariance=mixture.covariance,
            hypotheses=tuple(Explanation(float(parts.weights[index]), means[index]) for index in order),
            log_bayes_factor=log_bayes_factor(self._evidence) if self.level == 2 else None,
            log_bayes_factors=self._factors,
            misfit=best.misfit,
            explained=explained,
            noise=float(bank.samples.noise[-1].mean()),
            changes=tuple((bank.origin + step, player) for step, player in best.label.changes),
            faults=tuple(fault._replace(step=bank.origin + fault.step) for fault in bank.samples.faults),
            state=state.reshape(self.model.game.state_shape),
            status=Status(best.status),
            drivers=self.drivers,
            style=self._style(),
            style_or_belief=self._style_or_belief(),
            style_posterior=self._familiarity(),
        )

    @cached_property
    def _factors(self) -> dict[str, float]:
        kinds = [family.drivers for family in self._evidence if family.level == 2]
        return {kind: log_bayes_factor(self._evidence_of(kind)) for kind in kinds}

    @cached_property
    def _traits(self) -> Components | None:
        """If drivers are individual."""
        family = Family("individual", self.level)
        if family not in self._shares:
            return None
        return components(self.context, family, self._members(family), self.context.space(family).tying.traits)

    def _style(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        if self._traits is None:
            return {}
        space, mixture = self.context.space(Family("individual", self.level)), mix(self._traits)
        style = {}
        for trait, places in zip(space.model.traits, space.tying.trait_places.T, strict=True):
            if trait.spread > 0:
                style[trait.name] = trait.value(mixture.mean[places]), trait.value(mixture.interval[places].T).T
        return style

    def _familiarity(self) -> StylePosterior:
        if self._traits is None:
            return StylePosterior(self._exact_log_odds)
        return StylePosterior(self._exact_log_odds, self.context.models["individual"].traits, *moments(self._traits))

    def _style_or_belief(self) -> bool:
        """Whether a mistake would explain the tracks, but so would an unusual style."""
        factor = self._factors.get("individual")
        if factor is None or not -SUGGESTIVE < factor < CONVINCING:
            return False
        if self._factors.get("exact", 0.0) >= CONVINCING:
            return True
        family = Family("individual", 2)
        space, unknowns = self.context.space(family), self._members(family)[0].latest
        covariance, tying = unknowns.part(space.unknowns).covariance, space.tying
        cross = tying.mistakes @ covariance[:, tying.traits]
        by_style = cross @ np.linalg.solve(covariance[np.ix_(tying.traits, tying.traits)], cross.T)
        shares = by_style.diagonal() / (tying.mistakes @ covariance @ tying.mistakes.T).diagonal()
        return bool(factor > 0 and np.any(shares > self.context.settings.style_confusion))

    def forecast_starts(self) -> list[ForecastStart]:
        forecast_starts = []
        for family, share in self._shares.items():
            members = self._members(family)
            for member, weight in zip(members, weights_of(self.context, members), strict=True):
                forecast_starts.append(self._launch(member, share * weight))
        return forecast_starts

    def _launch(self, hypothesis: Hypothesis, weight: float) -> ForecastStart:
        last, samples = hypothesis.segments[-1], self.context.samples
        variances = self.context.variances(hypothesis.family, hypothesis.noise_level)
        point = kalman.last_step(
            last.update, last.interval.jacobian, variances, samples.between(last.start, last.end)[1]
        )
        return ForecastStart(
            weight=weight,
            space=self.context.space(hypothesis.family),
            start=last.start,
            steps=last.interval.steps,
            seen=samples.end - last.start,
            mean=point.mean,
            covariance=point.covariance,
            later_spread=np.sqrt(variances),
        )
