"""Roll inferred players forward."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..games.status import Status
from ..planners.driving import buffer_violation
from ..planners.outcome import DEADLOCKED, MERGED, STALL_SECONDS, Progress, lane_of, track_progress
from ..planners.scenario import Scenario
from .posterior.state_space import StateSpace

_NEGLIGIBLE = 0.02
_GRAZE = 0.01  # m: a car that rides along the buffer does not violate it


class ForecastStart(NamedTuple):
    """One explanation's latest replanning interval, as a Gaussian over `[s, w]`."""

    weight: float
    space: StateSpace
    start: int  # the episode's step at which the interval begins
    steps: int  # in that interval
    seen: int  # how many of them are past
    mean: np.ndarray
    covariance: np.ndarray
    later_spread: np.ndarray  # of the disturbances of later intervals


class Future(NamedTuple):
    observations: np.ndarray
    states: np.ndarray
    beliefs: np.ndarray
    status: int


@dataclass(frozen=True)
class Forecast:
    """The steps after the last sample.

    Attributes:
        positions: (steps, N, 2): the expected positions; for a `Model`, the expected observations.
        interval: The 90% band of each, in a last axis of two, without the white noise.
        draws: (draws, steps, N, 2): the sampled futures behind the band and the chances.
        status: The worst `Status` of the solves behind `positions`.
        merge: The chance that some car ends in its target's lane, having started the track in another.
        deadlock: The chance that some car ends stalled outside its target's lane.
        buffer_violation: The chance that two cars come over 1 cm inside the buffer.
    """

    positions: np.ndarray
    interval: np.ndarray
    draws: np.ndarray
    status: Status
    merge: float | None = None
    deadlock: float | None = None
    buffer_violation: float | None = None


def _future(forecast_start: ForecastStart, point: np.ndarray, steps: int, random: np.random.Generator | None) -> Future:
    space, model = forecast_start.space, forecast_start.space.model
    played = [space.interval(point[: space.size], point[space.size :], forecast_start.steps, forecast_start.start)]
    while (done := sum(interval.steps for interval in played)) < forecast_start.seen + steps:
        disturbances = forecast_start.later_spread * (random.normal(size=space.disturbances) if random else 0.0)
        played.append(space.interval(space.end(played[-1]), disturbances, space.steps, forecast_start.start + done))
    ahead = slice(forecast_start.seen, forecast_start.seen + steps)
    seen = np.concatenate([interval.value[: -space.size] for interval in played])
    return Future(
        seen.reshape(-1, *model.observation_shape)[ahead],
        np.concatenate([interval.states for interval in played]).reshape(-1, *model.game.state_shape)[ahead],
        space.end(played[-1])[space.unknowns][space.tying.places],
        max(interval.status for interval in played),
    )


def _chances(scenario: Scenario, drawn: np.ndarray, targets: np.ndarray, first_lat: np.ndarray) -> dict[str, Any]:
    states, edges = drawn.swapaxes(0, 1), np.array(scenario.road.lane_edges)
    # A car that is stalled from now to the end counts as deadlocked, however short the forecast.
    progress = Progress(stalled_steps=STALL_SECONDS / scenario.dt)
    for step, state in enumerate(states):
        progress = track_progress(progress, step, state, targets, edges, scenario.dt)
    merged = (progress.outcome == MERGED) & (lane_of(targets, edges) != lane_of(first_lat, edges))
    inside = buffer_violation(np.array(scenario.buffer), states) > _GRAZE
    return {
        "merge": float(merged.any(axis=1).mean()),
        "deadlock": float((progress.outcome == DEADLOCKED).any(axis=1).mean()),
        "buffer_violation": float(inside.any(axis=(0, 2)).mean()),
    }


def roll_forward(
    forecast_starts: list[ForecastStart], steps: int, draws: int, scenario: Scenario | None, first_sample: np.ndarray
) -> Forecast:
    """The expectation averages each explanation's central future, so it does not hang on the draws."""
    weights = np.array([forecast_start.weight for forecast_start in forecast_starts])
    likely = np.flatnonzero(weights >= _NEGLIGIBLE * weights.max())
    central = [_future(forecast_starts[index], forecast_starts[index].mean, steps, None) for index in likely]
    expected = np.average([future.observations for future in central], axis=0, weights=weights[likely])
    random, futures = np.random.default_rng(0), []
    for index in np.searchsorted(np.cumsum(weights), (np.arange(draws) + 0.5) / max(draws, 1) * weights.sum()):
        forecast_start = forecast_starts[index]
        point = random.multivariate_normal(
            forecast_start.mean, forecast_start.covariance, method="eigh", check_valid="ignore"
        )
        futures.append(_future(forecast_start, point, steps, random))
    futures = futures or central
    cars = len(futures[0].beliefs)
    targets = (
        np.array([future.beliefs.reshape(cars, cars, -1)[..., 0].diagonal() for future in futures])
        if scenario
        else None
    )
    sampled, states = (
        np.array([future.observations for future in futures]),
        np.array([future.states for future in futures]),
    )
    status = Status(max(future.status for future in central))
    return replace(forecast_of(expected, sampled, states, targets, scenario, first_sample), status=status)


def forecast_of(
    expected: np.ndarray,
    sampled: np.ndarray,
    states: np.ndarray,
    targets: Any,
    scenario: Scenario | None,
    first_sample: np.ndarray,
) -> Forecast:
    """From each draw's observations, states and last targets."""
    lower, upper = np.quantile(sampled, [0.05, 0.95], axis=0, method="weibull")
    band = np.stack([np.minimum(lower, expected), np.maximum(upper, expected)], axis=-1)
    chances = _chances(scenario, states, targets, first_sample[:, 0]) if scenario else {}
    return Forecast(expected, band, sampled, Status.CONVERGED, **chances)
