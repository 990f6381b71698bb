"""The highway observer's steps, at bounded cost and memory for each sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import jax
import numpy as np

from ...planners.model import Model, Trait
from ...planners.scenario import Scenario
from ...tracks.kinematics import motion, white_noise
from ...tracks.lane_changes import AFTER, BEFORE, checked_roads, interactions_on
from ...tracks.tracks import Tracks
from ..errors import InferenceError
from ..estimate import Estimate, LaneChangeSeen
from ..posterior.report import before_any_fit
from ..rollout import Forecast, forecast_of
from .bank import DEVIATION_WEIGHTS, DEVIATIONS, SUSPECT_SAMPLES, Bank, FilterModel, filter_model_of, first_bank, step
from .drivers import constants_of
from .forecast import moments_ahead, pooled, sampled_futures
from .noticing import noticing
from .report import Report, traits_of

_WARM_UP = 6  # samples before the first estimate
_REVIEW = 1.0  # s between looks at the recent lane changes
_REFILTER = 1.3  # while every sample is remembered, a noise estimate that moves by this factor filters them again
_YOUTH = 40  # samples for which that is done
_MISFIT_MEMORY = 100  # samples
_KEPT = 16  # lane changes, and faults
_SAME_CHANGE = 1.0  # s between two sightings of one crossing
_SMOOTHING = 0.4  # s on either side, for offline states
_LEAST_NOISE = 1e-3  # m
_STYLE_PRIOR_WEIGHT = 0.1  # the weight of the scenario's prior beside what an earlier episode showed


class Memory(NamedTuple):
    bank: Bank | None  # None before any sample
    recent: np.ndarray  # (samples, cars, 2)
    noise: np.ndarray  # (cars, 2)
    samples: int = 0
    squares: float = 0.0  # of the innovations, and how many there were; both fade
    used: float = 0.0
    faults: tuple[tuple[int, int, str], ...] = ()
    lane_changes: tuple[LaneChangeSeen, ...] = ()


@dataclass(frozen=True)
class Highway:
    scenario: Scenario
    model: Model
    level: int
    noise: float | str | None
    drivers: Literal["auto", "exact", "individual"] | Estimate
    offline: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.drivers, Estimate) and self.drivers.style_posterior.traits not in ((), self._traits):
            raise InferenceError(
                "the earlier result's styles do not carry over: it has other vehicles, or another scenario"
            )

    @cached_property
    def _traits(self) -> tuple[Trait, ...]:
        exact = (
            not self.drivers.style_posterior.traits if isinstance(self.drivers, Estimate) else self.drivers == "exact"
        )
        return () if exact else traits_of(self.scenario, self.model.game.players)

    @cached_property
    def _filter_model(self) -> FilterModel:
        constants = constants_of(self.scenario)
        if not self._traits:
            zero = np.zeros(())
            constants = constants._replace(lane_weight_spread=zero, time_gap_spread=zero, gap_weight_spread=zero)
        plays = [float(car not in self.model.outsiders) for car in range(self.model.game.players)]
        with jax.enable_x64(True):
            return filter_model_of(constants, self.scenario.horizon, self.level, np.array(plays))

    @cached_property
    def _first_bank(self) -> Bank:
        weights = np.tile(DEVIATION_WEIGHTS, (self.model.game.players, 3, 1))
        if isinstance(self.drivers, Estimate) and self._traits:
            known = self.drivers.style_posterior
            mean, variance = (part.reshape(-1, 3, 1) for part in (known.mean, known.covariance.diagonal()))
            learnt = np.exp(-((DEVIATIONS - mean) ** 2) / (2 * variance))
            weights = (1 - _STYLE_PRIOR_WEIGHT) * learnt / learnt.sum(
                axis=-1, keepdims=True
            ) + _STYLE_PRIOR_WEIGHT * weights
        filter_model = self._filter_model
        with jax.enable_x64(True):
            return first_bank(filter_model, weights)

    def init(self) -> Memory:
        cars = self.model.game.players
        return Memory(None, np.empty((0, cars, 2)), np.zeros((cars, 2)))

    def update(self, memory: Memory, sample: np.ndarray) -> Memory:
        remembered = round((BEFORE + AFTER + _REVIEW) / self.model.dt)
        recent = np.concatenate([memory.recent, sample.reshape(1, -1, 2)])
        recent = recent if self.offline else recent[-max(remembered, _YOUTH) :]
        noise, unfiltered = memory.noise, recent[-1:]
        if memory.samples < _YOUTH or self._review_is_due(memory):
            estimate = self._noise_in(recent[-remembered:])
            if np.any((estimate > _REFILTER * noise) | (noise > _REFILTER * estimate)):
                noise = estimate
                if memory.samples < _YOUTH:
                    memory, unfiltered = self.init(), recent
        memory = memory._replace(recent=recent, noise=noise)
        for each in unfiltered:
            memory = self._filtered(memory, each)
        return self.reviewed(memory) if self._review_is_due(memory) else memory

    def _review_is_due(self, memory: Memory) -> bool:
        return memory.samples % max(round(_REVIEW / self.model.dt), 1) == 0

    def _noise_in(self, samples: np.ndarray) -> np.ndarray:
        if isinstance(self.noise, float):
            return np.full(samples.shape[1:], max(self.noise, _LEAST_NOISE))
        least = self.scenario.noise if self.noise is None else 0.0
        return np.maximum(white_noise(samples), max(least, _LEAST_NOISE))

    def _filtered(self, memory: Memory, sample: np.ndarray) -> Memory:
        filter_model, bank = self._filter_model, memory.bank or self._first_bank
        with jax.enable_x64(True):
            bank, surprise = step(filter_model, bank, sample, memory.noise)
        square, used, stepped = (np.asarray(part) for part in (surprise.square, surprise.used, surprise.stepped))
        began, kept = memory.samples + 1 - SUSPECT_SAMPLES, 1 - 1 / _MISFIT_MEMORY
        faults = [(began, int(car), "step") for car in np.flatnonzero(stepped.any(axis=1))]
        return memory._replace(
            bank=bank,
            samples=memory.samples + 1,
            squares=kept * memory.squares + float(square.sum()),
            used=kept * memory.used + int(used.sum()),
            faults=(*memory.faults, *faults)[-_KEPT:],
        )

    def reviewed(self, memory: Memory) -> Memory:
        """With the lane changes of the last few seconds judged afresh."""
        dt, edges = self.model.dt, self.scenario.road.lane_edges
        recent = memory.recent[-round((BEFORE + AFTER + _REVIEW) / dt) :]
        if self.level == 1 or not np.isfinite(recent).any():
            return memory
        start, now = dt * (memory.samples - len(recent)), dt * (len(recent) - 1)
        roads = checked_roads(
            Tracks.from_positions(recent, dt).described(checked=True), edges, self.scenario.car_size[1]
        )
        seen = list(memory.lane_changes)
        for interaction in interactions_on(roads):
            change = interaction.change
            if change.follower is None or "follower" not in interaction.paths:
                continue
            if int(change.follower) in self.model.outsiders or change.time < now - AFTER - _REVIEW:
                continue
            found = noticing(interaction, self.scenario).later_by(start)
            new = LaneChangeSeen(
                int(change.changer), int(change.follower), start + change.time, change.abandoned, found
            )
            seen = [old for old in seen if old.changer != new.changer or abs(old.time - new.time) > _SAME_CHANGE]
            seen.append(new)
        return memory._replace(lane_changes=tuple(seen[-_KEPT:]))

    def _ready(self, memory: Memory) -> Bank | None:
        enough = (
            memory.bank is not None and memory.samples >= _WARM_UP and np.asarray(memory.bank.along.samples).max() >= 3
        )
        return memory.bank if enough else None

    def report(self, memory: Memory) -> Estimate:
        drivers: Literal["exact", "individual"] = "individual" if self._traits else "exact"
        if (bank := self._ready(memory)) is None:
            lanes, cars = len(self.scenario.road.lane_edges) - 1, self.model.game.players
            found = before_any_fit(self.model, self.level, memory.samples, drivers)
            return replace(found, lane_probability=np.full((cars, cars, lanes), 1 / lanes))
        return replace(
            Report(self.scenario, self._filter_model, bank, self._traits, self.level).estimate(
                memory.squares, memory.used
            ),
            samples=memory.samples,
            drivers=drivers,
            noise=float(memory.noise.mean()),
            faults=memory.faults,
            lane_changes=memory.lane_changes,
            log_bayes_factor=self._evidence(memory),
        )

    def _evidence(self, memory: Memory) -> float | None:
        strongest = max((seen.noticing.log_bayes_factor for seen in memory.lane_changes), default=0.0)
        return strongest if self.level == 2 else None

    def forecast(self, memory: Memory, steps: int, draws: int, first_sample: np.ndarray) -> Forecast | None:
        if (bank := self._ready(memory)) is None:
            return None
        filter_model = self._filter_model
        with jax.enable_x64(True):
            expected = np.asarray(moments_ahead(filter_model, *pooled(bank), steps)[0])
            seen, states, targets = map(np.asarray, sampled_futures(filter_model, bank, steps, max(draws, 1)))
        never_seen = np.where(np.asarray(bank.along.samples) * np.asarray(bank.across.samples) == 0, np.nan, 0.0)[
            :, None
        ]
        seen = seen if draws else expected[None]
        return forecast_of(expected + never_seen, seen + never_seen, states, targets, self.scenario, first_sample)

    def finish(self, memory: Memory) -> tuple[Memory, np.ndarray]:
        """Returns states too, from a local fit to each track."""
        time = self.model.dt * np.arange(len(memory.recent))
        fits = [
            [motion(time, values, time, _SMOOTHING)[:2] for values in track]
            for track in memory.recent.transpose(1, 2, 0)
        ]
        return memory, np.transpose(fits, (3, 0, 2, 1)).reshape(len(time), -1, 4)
