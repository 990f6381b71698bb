"""Refuse tracks that cannot be of cars on the scenario's road."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...planners.driving.scenario import Scenario
from ...planners.errors import InferenceError

_OFF_ROAD_SHARE = 0.2  # of a track's samples
_SHOULDER = 0.25  # of a lane's width: so far off the road, and so many standard deviations of the noise, is still on it
_NOISE_ROOM = 3.0
_FEWEST_JUDGED = 10  # samples
_SPEED_ROOM = 1.0  # m/s beyond the scenario's limits
_FEWEST_SAMPLES = 3  # of each coordinate


def check_on_road(scenario: Scenario, vehicles: Iterable[str], positions: np.ndarray) -> None:
    """Refuse tracks of which a good part lies well off the road. A stray sample is only an outlier."""
    margin = _SHOULDER * min(np.diff(scenario.road.lane_edges)) + _NOISE_ROOM * scenario.noise
    for vehicle, track in zip(vehicles, positions.swapaxes(0, 1), strict=True):
        for name, values, (low, high) in zip(
            ("lat", "lon"), track.T, (scenario.road.sides, scenario.road.ends), strict=True
        ):
            values = values[np.isfinite(values)]
            if np.sum((values < low - margin) | (values > high + margin)) > _OFF_ROAD_SHARE * max(
                len(values), _FEWEST_JUDGED
            ):
                raise InferenceError(
                    f"vehicle {vehicle} is off the scenario's road: its {name} runs from {values.min():.6g} to "
                    f"{values.max():.6g} m, and the road's from {low:g} to {high:g} m. Check the units "
                    "(--units lat=ft,lon=ft), and that lat is across the road and lon along it; for real traffic "
                    "use --scenario highway"
                )


def check_direction(scenario: Scenario, vehicles: Iterable[str], positions: np.ndarray) -> None:
    low, high = scenario.limits.lon_speed
    for vehicle, lon in zip(vehicles, positions[..., 1].T, strict=True):
        steps = np.flatnonzero(np.isfinite(lon))
        half = len(steps) // 2
        if len(steps) >= _FEWEST_JUDGED:
            speed = np.median((lon[steps[-half:]] - lon[steps[:half]]) / (steps[-half:] - steps[:half])) / scenario.dt
            if not low - _SPEED_ROOM <= speed <= high + _SPEED_ROOM:
                raise InferenceError(
                    f"vehicle {vehicle} moves along the road at {speed:.3g} m/s, but the scenario allows {low:g} to "
                    f"{high:g} m/s. Check the units of time and lon, and that lon grows in the direction of travel"
                )


def check_enough_samples(vehicles: Sequence[str], positions: np.ndarray) -> None:
    for vehicle, counts in zip(vehicles, np.isfinite(positions).sum(axis=0), strict=True):
        if counts.min() < _FEWEST_SAMPLES:
            axis = ("lat", "lon")[counts.argmin()]
            raise InferenceError(f"vehicle {vehicle} has {counts.min()} samples of {axis}, too few to infer from")
