"""An environment's settings, validated, and their form as data for compiled code."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..games.equilibrium import mode_of
from ..games.errors import finite_array
from ..games.game import Bounds
from ..games.sensitivity import SKIP
from ..planners.driving import CostTerms, control_bounds, cost_terms, state_bounds
from ..planners.presets import ScenarioLike, load_scenario
from ..planners.scenario import Scenario, ScenarioError

_START_JITTER = np.array([0.1, 0.4, 0.0, 0.2])  # m and m/s
_TARGET_JITTER = 0.25  # m
_BELIEF_MARGIN = 0.125  # of the road's width, on each side
_QUEUE_SPACING = 1.75  # buffers
_SCHEDULE_BLOCK = 8  # schedules are padded to a multiple of this, so that most share a compilation


class World(NamedTuple):
    """Ranges and bounds have a first axis of two: lowest, highest."""

    starts: Any
    beliefs: Any
    schedule: Any  # a row a change: step, car, about, target
    modes: Any  # SKIP for a car that is driven from outside
    terms: CostTerms
    state_bounds: Any
    control_bounds: Any
    sight_bounds: Any
    lane_edges: Any
    buffer: Any
    car_size: Any
    dt: Any
    noise: Any
    steps: Any
    replan_every: Any


@dataclass(frozen=True)
class Setup:
    scenario: Scenario
    outsiders: tuple[int, ...]
    starts: np.ndarray
    beliefs: np.ndarray

    @cached_property
    def sight_bounds(self) -> np.ndarray:
        """(2, 4): room for any state that can be seen, far enough out that clipping to it changes nothing."""
        scenario, bounds = self.scenario, state_bounds(self.scenario)
        speeds = np.abs(bounds[:, 2:]).max(axis=0)
        if not np.isfinite(bounds[1, 1]):
            bounds[:, 1] = np.array([-1, 1]) * (2e6 + 10 * speeds[1] * scenario.dt * scenario.steps)
        return bounds + np.array([[-1], [1]]) * np.append(speeds + 10 * scenario.noise, speeds)

    @cached_property
    def world(self) -> World:
        scenario = self.scenario
        changes = [(change.step, change.car, change.about, change.target) for change in scenario.changes]
        schedule = np.full((_SCHEDULE_BLOCK * (1 + len(changes) // _SCHEDULE_BLOCK), 4), -1.0)
        schedule[: len(changes)] = np.reshape(changes, (-1, 4))
        outside = np.isin(np.arange(scenario.cars), self.outsiders)
        return World(
            self.starts,
            self.beliefs,
            schedule,
            np.where(outside, SKIP, mode_of(scenario.selection)).astype(np.int32),
            cost_terms(scenario, scenario.cars),
            state_bounds(scenario),
            control_bounds(scenario),
            self.sight_bounds,
            np.array(scenario.road.lane_edges),
            np.array(scenario.buffer),
            np.array(scenario.car_size),
            scenario.dt,
            scenario.noise,
            scenario.steps,
            scenario.replan_every,
        )

    def with_options(self, options: dict[str, Any] | None) -> "Setup":
        """With `initial_state` and `beliefs` fixed, where they are given."""
        if unknown := set(options or {}) - {"initial_state", "beliefs"}:
            raise ScenarioError(f"options takes initial_state and beliefs, not {', '.join(sorted(map(str, unknown)))}")
        given = {name: value for name, value in (options or {}).items() if value is not None}
        if not given:
            return self
        cars = self.scenario.cars
        shapes = {"initial_state": (cars, 4), "beliefs": (cars, cars)}
        given = {name: finite_array(name, value, shapes[name]) for name, value in given.items()}
        return replace(
            self,
            scenario=self.scenario.replace(**given),
            starts=np.stack([given["initial_state"]] * 2) if "initial_state" in given else self.starts,
            beliefs=np.stack([given["beliefs"]] * 2) if "beliefs" in given else self.beliefs,
        )


def _scenario(source: ScenarioLike, **settings: Any) -> Scenario:
    scenario = load_scenario(source)
    settings = {name: value for name, value in settings.items() if value is not None}
    start = settings.get("initial_state")
    if hasattr(start, "__len__") and len(settings["initial_state"]) != scenario.cars and "beliefs" not in settings:
        settings["beliefs"] = np.full((len(settings["initial_state"]),) * 2, scenario.beliefs[0][0])
    return scenario.replace(**settings)


def fixed_setup(
    source: ScenarioLike, beliefs: ArrayLike | None, initial_state: ArrayLike | None, steps: int | None
) -> Setup:
    scenario = _scenario(source, beliefs=beliefs, initial_state=initial_state, steps=steps)
    return Setup(scenario, (), np.array([scenario.initial_state] * 2), np.array([scenario.beliefs] * 2))


def _with_cars(scenario: Scenario, cars: int) -> Scenario:
    """Further cars queue ahead of the first, and want what it wants."""
    if cars not in range(scenario.cars, max(scenario.cars, 4) + 1):
        raise ScenarioError(f"cars must be from {scenario.cars} to {max(scenario.cars, 4)}, not {cars!r}")
    starts, spacing = (list(scenario.initial_state), _QUEUE_SPACING * max(scenario.buffer[1], scenario.car_size[1]))
    while len(starts) < cars:
        starts.append((starts[0][0], max(start[1] for start in starts) + spacing, *starts[0][2:]))
    like = [car if car < scenario.cars else 0 for car in range(int(cars))]
    speeds = np.broadcast_to(scenario.desired_speed, scenario.cars)[like]
    return scenario.replace(
        initial_state=starts,
        beliefs=np.array(scenario.beliefs)[np.ix_(like, like)],
        desired_speed=speeds if isinstance(scenario.desired_speed, tuple) else scenario.desired_speed,
    )


def _range(name: str, given: Bounds | None, default: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        low, high = (np.broadcast_to(np.asarray(end, float), shape) for end in (default if given is None else given))
    except (TypeError, ValueError):
        raise ScenarioError(f"{name} must be (lowest, highest), each broadcastable to shape {shape}") from None
    if not np.all(np.isfinite(low) & np.isfinite(high) & (low <= high)):
        raise ScenarioError(f"{name} must be finite, with the lowest first")
    return np.stack([low, high])


def random_setup(
    scenario: ScenarioLike = None,
    *,
    cars: int | None = None,
    state_range: Bounds | None = None,
    target_range: Bounds | None = None,
    belief_range: Bounds | None = None,
    beliefs: ArrayLike | None = None,
    initial_state: ArrayLike | None = None,
    steps: int | None = None,
) -> Setup:
    """The merging car is driven from outside; starts, targets and beliefs are drawn at each reset."""
    road = _scenario(scenario, steps=steps)
    fixed: Any = beliefs if initial_state is None else initial_state
    road = _with_cars(road, cars if cars is not None else len(fixed) if hasattr(fixed, "__len__") else road.cars)
    count, bounds, sign = road.cars, state_bounds(road), np.array([-1, 1])
    around_start = np.clip(np.array(road.initial_state) + sign[:, None, None] * _START_JITTER, *bounds)
    starts = _range("state_range", state_range, around_start, (count, 4))
    if np.any((starts < bounds[0]) | (starts > bounds[1])):
        raise ScenarioError(f"state_range must lie within the road and the speed limits: {bounds.T.tolist()}")
    targets = _range("target_range", target_range, np.diag(road.beliefs) + sign[:, None] * _TARGET_JITTER, (count,))
    inner_road = bounds[:, 0] - sign * _BELIEF_MARGIN * np.ptp(bounds[:, 0])
    thoughts = _range("belief_range", belief_range, inner_road, (count, count))
    thoughts[:, range(count), range(count)] = targets
    setup = Setup(road, (road.merging_car,), starts, thoughts)
    return setup.with_options({"beliefs": beliefs, "initial_state": initial_state})
