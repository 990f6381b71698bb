"""Fit a highway scenario's weights and noise to recorded tracks.

Cars are seldom inside one another's buffer, and outside it play is nearly linear. So one interval of the closed loop,
linearised with the cars far apart, serves every recording, and one Kalman filter runs over them all at once.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from ..planners.driving import driving_model
from ..planners.scenario import Scenario
from .observer import InferenceError
from .posterior.state_space import StateSpace

PAST, AHEAD = 2.0, 3.0  # s: a forecast needs this much history, and looks this far
_LONGEST = 30.0  # s of one recording
_ITERATIONS = 25
_FORECAST_WEIGHT = 20.0  # of the log of the forecast error, beside -2 log likelihood for each coordinate
# (section, setting, axis or None): (least, most). Control weights set the scale, so they stay as they are.
_FITTED: dict[tuple[str, str, int | None], tuple[float, float]] = {
    ("weights", "lane", None): (0.3, 30.0),
    ("weights", "velocity", 0): (0.1, 30.0),
    ("weights", "velocity", 1): (0.3, 30.0),  # any less, and a desired speed would mean nothing
    ("weights", "following", None): (0.005, 10.0),
    ("inference", "target_drift", None): (0.05, 2.0),
    ("inference", "speed_drift", None): (0.05, 5.0),
    ("inference", "speed_reach", None): (1.0, 15.0),
    ("", "noise", None): (0.005, 1.0),
    **{("inference", "acceleration_noise", axis): (0.05, 5.0) for axis in (0, 1)},
    **{("inference", "correlated_noise", axis): (0.01, 2.0) for axis in (0, 1)},
    **{("inference", "correlation_time", axis): (0.05, 2.0) for axis in (0, 1)},
}


class Score(NamedTuple):
    """`deviance` is -2 log likelihood for each coordinate, of the next samples plus of those `AHEAD` seconds on."""

    forecast_error: float
    deviance: float
    misfit: float
    forecasts: int


def _place(settings: dict[str, Any], section: str, name: str, axis: int | None) -> tuple[Any, Any]:
    holder = settings[section] if section else settings
    return (holder, name) if axis is None else (holder[name], axis)


def _with_values(scenario: Scenario, values: Sequence[float]) -> Scenario:
    settings = scenario.model_dump(mode="json", exclude={"road"})
    for key, value in zip(_FITTED, values, strict=True):
        holder, slot = _place(settings, *key)
        holder[slot] = float(value)
    return scenario.replace(**settings)


def _batches(recordings: Sequence[np.ndarray], scenario: Scenario) -> list[np.ndarray]:
    """For each number of cars: (recordings, steps, cars, 2), hindmost car first, and NaN after a recording's end."""
    by_cars: dict[int, list[np.ndarray]] = {}
    for seen in recordings:
        runs = np.split(seen, np.flatnonzero(np.diff(np.isfinite(seen).all(axis=(1, 2)))) + 1)
        run = max(runs, key=lambda run: len(run) * np.isfinite(run).all())[: round(_LONGEST / scenario.dt)]
        if np.isfinite(run).all() and len(run) > (PAST + AHEAD) / scenario.dt + 2 * scenario.replan_every:
            by_cars.setdefault(run.shape[1], []).append(run[:, run[..., 1].mean(axis=0).argsort()] - [0, run[0, 0, 1]])
    if not by_cars:
        raise InferenceError(
            f"calibration needs over {PAST + AHEAD + 1:g} s in which every vehicle is seen at every step"
        )
    steps = max(len(run) for runs in by_cars.values() for run in runs)
    steps += -steps % scenario.replan_every
    return [
        np.array([np.pad(run, ((0, steps - len(run)), (0, 0), (0, 0)), constant_values=np.nan) for run in runs])
        for runs in by_cars.values()
    ]


def _errors(scenario: Scenario, batch: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each forecast its distance; and each coordinate's chi-square and deviance, near and far."""
    count, _, cars, _ = batch.shape
    space, known = StateSpace(driving_model(scenario, cars), 1), scenario.inference
    lat, speed, size = np.mean(scenario.road.sides), np.mean(scenario.limits.lon_speed), space.size
    apart = [(lat, 3 * max(scenario.buffer[1], scenario.car_size[1]) * car, 0, speed) for car in range(cars)]
    point = np.concatenate([np.array(apart).ravel(), np.tile([lat, speed], cars), np.zeros(size - space.unknowns.stop)])
    jacobian = space.interval(point, np.zeros(space.disturbances), space.steps, 0).jacobian
    by_state, noise = jacobian[:, :size], jacobian[:, size:] @ jacobian[:, size:].T
    noise[:-size, :-size] += scenario.noise**2 * np.eye(len(noise) - size)
    last, later = slice(-size - space.observation_size, -size), round(AHEAD / scenario.dt / space.steps)
    far, far_noise = by_state[last], noise[last, last]
    for _ in range(later - 1):
        far, far_noise = far @ by_state[-size:], far_noise + far @ noise[-size:, -size:] @ far.T

    first = np.concatenate([batch[:, 0], (batch[:, 5] - batch[:, 0]) / (5 * scenario.dt)], axis=-1)
    mean = np.zeros((count, size))
    mean[:, space.state], mean[:, space.unknowns] = first.reshape(count, -1), first[..., [0, 3]].reshape(count, -1)
    reach = np.minimum([known.target_reach, known.speed_reach], [np.ptp(scenario.road.sides), np.inf])
    covariance = block_diag(
        4 * np.eye(4 * cars),
        np.diag(np.tile(reach, cars) ** 2 / 3),
        *(error.covariance for error in space.smooth_errors.values()),
        np.zeros((2 * cars,) * 2),
    )
    samples, found = batch.reshape(count, -1, space.steps * space.observation_size), []
    for index in range(samples.shape[1]):
        joint, predicted = by_state @ covariance @ by_state.T + noise, mean @ by_state.T
        root = np.linalg.cholesky(joint[:-size, :-size])
        scores, cross = (
            np.linalg.solve(root, a) for a in ((samples[:, index] - predicted[:, :-size]).T, joint[:-size, -size:])
        )
        mean, covariance = predicted[:, -size:] + scores.T @ cross, joint[-size:, -size:] - cross.T @ cross
        if (index + 1) * space.steps * scenario.dt > PAST and index + later < samples.shape[1]:
            miss = samples[:, index + later, -space.observation_size :] - mean @ far.T
            variance = (far @ covariance @ far.T + far_noise).diagonal()
            deviances = scores.T**2 + 2 * np.log(root.diagonal()), miss**2 / variance + np.log(variance)
            found.append((np.linalg.norm(miss.reshape(-1, 2), axis=1), scores**2, *deviances))
    return tuple(np.concatenate([part[np.isfinite(part)] for part in parts]) for parts in zip(*found, strict=True))


def _score(scenario: Scenario, batches: list[np.ndarray]) -> Score:
    distances, squares, near, far = map(np.concatenate, zip(*(_errors(scenario, b) for b in batches), strict=True))
    return Score(float(distances.mean()), float(near.mean() + far.mean()), float(squares.mean()), len(distances))


def calibrate(
    recordings: Sequence[np.ndarray], start: Scenario, progress: Callable[[int, int], None] | None = None
) -> tuple[Scenario, Score, Score]:
    """The fitted scenario, and the scores before and after. Recordings are (steps, cars, 2) on the time grid."""
    batches, bounds, done = _batches(recordings, start), np.log(list(_FITTED.values())), 0
    settings = start.model_dump()
    values = np.clip([holder[slot] for holder, slot in (_place(settings, *key) for key in _FITTED)], *np.exp(bounds.T))

    def loss(logs: np.ndarray) -> float:
        score = _score(_with_values(start, np.exp(logs)), batches)
        return score.deviance + _FORECAST_WEIGHT * np.log(score.forecast_error)

    def report(_: np.ndarray) -> None:
        nonlocal done
        done += 1
        if progress:
            progress(done, _ITERATIONS)

    options = {"maxiter": _ITERATIONS, "eps": 1e-4, "ftol": 1e-5}
    found = minimize(loss, np.log(values), method="L-BFGS-B", bounds=bounds, callback=report, options=options)
    fitted = _with_values(start, [float(f"{value:.3g}") for value in np.exp(found.x)])
    return fitted, _score(_with_values(start, values.tolist()), batches), _score(fitted, batches)
