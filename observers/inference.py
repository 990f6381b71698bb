"""`infer` and `forecast`: an observer run over a whole recording."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from ..planners.model import Model
from ..planners.presets import ScenarioLike, load_scenario
from ..planners.scenario import MOST_CARS, Scenario
from ..tracks.plausibility import as_traffic, say
from ..tracks.reading import is_source, read_tracks
from ..tracks.tracks import Tracks
from .drivers import Drivers, matched
from .errors import InferenceError
from .estimate import Estimate
from .observer import Method, Noise, Observer, ObserverState
from .rollout import Forecast
from .summary import describe

LONGEST_OFFLINE = 3000  # steps
_OFF_ROAD_SHARE = 0.2  # of a track's samples
_SHOULDER = 0.25  # of a lane's width: so far off the road, and so many standard deviations of the noise, is still on it
_NOISE_ROOM = 3.0
_FEWEST_JUDGED = 10  # samples
_SPEED_ROOM = 1.0  # m/s beyond the scenario's limits
Progress = Callable[[int, int], None] | None


@dataclass(frozen=True, kw_only=True)
class Inference(Estimate):
    """The `Estimate` at the end of a recording, and how it got there.

    Attributes:
        vehicles: The ids, in the order of the arrays.
        times: (steps,) seconds.
        observations: The samples on the scenario's time grid, with NaN where missing.
        history, interval_history: `estimate` and `interval` after each step.
        states: Offline only: the smoothed state at each step.
    """

    vehicles: tuple[str, ...]
    times: np.ndarray
    observations: np.ndarray
    history: Any
    interval_history: Any = None
    states: Any = None
    _end: tuple[Observer, ObserverState] = field(repr=False)
    _mirrored: bool = field(default=False, repr=False)  # The observer was given the negative of `lon`.

    def summary(self) -> str:
        """Who wants what and who believes what, in plain words."""
        observer, state = self._end
        found = observer.method.report(state.memory) if isinstance(self.estimate, dict) else self
        return describe(found, self.vehicles, observer.scenario, observer.model, self.times[0])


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


def _checked_tracks(tracks: Any, setting: Scenario | Model) -> Any:
    """An array stays as it is."""
    if is_source(tracks):
        tracks = read_tracks(tracks)
        say(tracks.notes[1:])
    if isinstance(tracks, Tracks) and isinstance(setting, Scenario) and setting.wants == "lane":
        return as_traffic(tracks, setting.road.lane_edges)
    return tracks


def _mirror(states: Any) -> Any:
    """Positions or states, with `lon` negated."""
    return None if states is None else states * np.array([1, -1, 1, -1])[: states.shape[-1]]


def _recording(tracks: Any, setting: Scenario | Model) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """(vehicles, times, observations) on the setting's time grid."""
    if isinstance(tracks, Tracks):
        if not 2 <= len(tracks.vehicles) <= MOST_CARS:
            raise InferenceError(
                f"inference takes 2 to {MOST_CARS} vehicles at a time, and these tracks hold {len(tracks.vehicles)}"
                + ("; select some, or use `level2 scan`" if len(tracks.vehicles) > 2 else "")
            )
        if len(roads := tracks.roads()) > 1:
            raise InferenceError(f"these vehicles are on different roads, or go opposite ways: {list(roads)}")
        return tracks.vehicles, *tracks.on_grid(setting.dt)
    try:
        observations = np.array(tracks, float)
    except (TypeError, ValueError):
        raise InferenceError(
            f"tracks must be Tracks, a path, a table or an array, not {type(tracks).__name__}"
        ) from None
    if observations.ndim < 1 or (isinstance(setting, Scenario) and observations.shape[2:] != (2,)):
        raise InferenceError(f"an array of tracks must have shape (steps, N, 2), not {observations.shape}")
    count = setting.game.players if isinstance(setting, Model) else observations.shape[1]
    return tuple(map(str, range(count))), setting.dt * np.arange(len(observations)), observations


def _stacked(entries: list[Any]) -> Any:
    """Arrays, or dicts of them, with a new first axis."""
    return jax.tree.map(lambda *arrays: np.array(arrays), *entries)


def infer(
    tracks: Any,
    level: int = 2,
    method: Method = "posterior",
    scenario: ScenarioLike | Model = None,
    *,
    window: int = 15,
    noise: Noise = None,
    offline: bool = False,
    progress: Progress = None,
    drivers: Drivers = "auto",
) -> Inference:
    """Run an `Observer` over `tracks`: a `Tracks`, what `read_tracks` takes, or an array with one observation a step.

    With `offline`, nothing is forgotten: the whole recording is fitted at once, and the result has smoothed
    `states`. `progress(done, total)` is called after each step. An earlier result as `drivers` is matched to
    these tracks by vehicle id.
    """
    setting = scenario if isinstance(scenario, Model) else load_scenario(scenario)
    tracks = _checked_tracks(tracks, setting)
    vehicles, times, observations = _recording(tracks, setting)
    if isinstance(drivers, Inference):
        drivers = matched(drivers, drivers.vehicles, vehicles)
    observer = Observer(
        setting, level=level, method=method, window=window, noise=noise, cars=len(vehicles), drivers=drivers
    )
    if isinstance(setting, Scenario):
        check_on_road(setting, vehicles, observations)
        check_direction(setting, vehicles, observations)
        for vehicle, counts in zip(vehicles, np.isfinite(observations).sum(axis=0), strict=True):
            if counts.min() < 3:
                axis = ("lat", "lon")[counts.argmin()]
                raise InferenceError(f"vehicle {vehicle} has {counts.min()} samples of {axis}, too few to infer from")
    if offline:
        if method != "posterior" or len(times) > LONGEST_OFFLINE:
            raise InferenceError(f"an offline fit takes the posterior method and at most {LONGEST_OFFLINE} steps")
        observer.method = replace(observer.method, offline=True)
    state = observer.init()
    found = states = None
    history, intervals = [], []
    for step, observation in enumerate(observations):
        state, found = observer.update(state, observation)
        history.append(found.estimate)
        intervals.append(found.interval)
        if progress:
            progress(step + 1, len(times))
    if found is None or found.state is None:
        raise InferenceError(f"{len(times)} steps are too few, or too sparse, for the {method} method's first fit")
    state, found = observer.conclude(state)
    if offline:
        memory, states = observer.method.finish(state.memory)
        state, found = state._replace(memory=memory), observer.presented(observer.method.report(memory))
    mirrored = isinstance(tracks, Tracks) and bool(tracks.source.mirrored & set(tracks.edges_by_road))
    if mirrored:
        found = replace(found, state=_mirror(found.state))
        observations = _mirror(observations)
        states = _mirror(states)
    return Inference(
        **vars(found),
        vehicles=vehicles,
        times=times,
        observations=observations,
        history=_stacked(history),
        interval_history=None if found.interval is None else _stacked(intervals),
        states=states,
        _end=(observer, state),
        _mirrored=mirrored,
    )


def forecast(
    tracks: Any,
    seconds: float = 3.0,
    level: int = 2,
    scenario: ScenarioLike | Model = None,
    *,
    method: Method = "posterior",
    full_output: bool = False,
    drivers: Drivers = "auto",
) -> Any:
    """The expected positions, (steps, N, 2), after the last sample of `tracks`.

    `tracks` is as for `infer`, or a result of `infer`, whose settings then hold. With `full_output` the result
    is a `Forecast`, which adds bands and the chances of a merge, a deadlock and a buffer violation.
    """
    if not isinstance(tracks, Inference):
        Observer(scenario, drivers="exact").forecast_steps(seconds)
        tracks = infer(tracks, level, method, scenario, drivers=drivers)
    observer, state = tracks._end
    ahead = observer.forecast(state, seconds) if full_output else observer.forecast(state, seconds, draws=0)
    ahead = _mirrored_forecast(ahead) if tracks._mirrored else ahead
    return ahead if full_output else ahead.positions


def _mirrored_forecast(ahead: Forecast) -> Forecast:
    interval = np.sort(ahead.interval * np.array([[1], [-1]]), axis=-1)
    return replace(ahead, positions=_mirror(ahead.positions), interval=interval, draws=_mirror(ahead.draws))
