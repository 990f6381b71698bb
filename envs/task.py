"""What every task has: its numbers, and pure JAX functions for what happens in one step."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..games.errors import finite_array
from ..games.game import Game
from ..planners.driving.game import CostTerms, buffer_violation, control_bounds, cost_terms, stage_costs, state_bounds
from ..planners.driving.population import DriverKind, check_kind, game_for, rules_for
from ..planners.driving.presets import ScenarioLike, load_scenario
from ..planners.driving.scenario import Scenario, ScenarioError
from ..planners.driving.styles import drawn_styles
from ..planners.loop import Rules

_EDGE = 1e-6  # m: a planner may ride the road's edge
_ENDLESS = 2e6  # m, beyond any start
_NOISE_ROOM = 10  # standard deviations
_LONGEST_EPISODE = 10  # times the scenario's steps, as `max_episode_steps` may be more
_USUAL_LEARNING = 1.0  # a second
_STATIC = ("outsiders", "agents", "drivers")  # Compiled code is made for each value of these.
Kind = TypeVar("Kind", bound=type)


@dataclass_transform(frozen_default=True, kw_only_default=True)
def task_class(cls: Kind) -> Kind:
    """A dataclass whose numbers are data to JAX, so that new values compile nothing. Compiled code has no scenario."""
    dataclass(frozen=True, kw_only=True, eq=False)(cls)
    numbers = [each.name for each in fields(cls) if each.name not in (*_STATIC, "scenario")]  # type: ignore[arg-type]
    return jax.tree_util.register_dataclass(cls, numbers, _STATIC, drop_fields=["scenario"])


class Events(NamedTuple):
    """Of one step. Each has an entry for every car."""

    costs: dict[str, Any]  # each term of the stage cost, at the state that was left
    contact: Any
    off_road: Any
    violation: Any  # m inside another's buffer
    stepped: Any  # False at a reset


@task_class
class Task:
    """Ranges and bounds have a first axis of two: lowest, highest."""

    scenario: Scenario = field(default=None)  # type: ignore[assignment]
    outsiders: tuple[int, ...]  # the cars that play no game
    agents: tuple[int, ...]  # the cars that actions move
    drivers: DriverKind
    starts: Any
    beliefs: Any
    rules: Rules
    terms: CostTerms
    state_bounds: Any
    control_bounds: Any
    observed_bounds: Any
    lane_edges: Any
    buffer: Any
    car_size: Any
    dt: Any
    noise: Any
    steps: Any
    replan_every: Any

    @classmethod
    def of(cls, scenario: Scenario, outsiders: tuple[int, ...], drivers: DriverKind, **others: Any) -> Self:
        check_kind(drivers)
        usual: dict[str, Any] = {
            "agents": (scenario.merging_car,),
            "starts": np.array([scenario.initial_state] * 2),
            "beliefs": np.array([scenario.beliefs] * 2),
            "rules": rules_for(drivers, scenario, outsiders),
            "terms": cost_terms(scenario, scenario.cars),
            "state_bounds": state_bounds(scenario),
            "control_bounds": control_bounds(scenario),
            "observed_bounds": _observed_bounds(scenario),
            "lane_edges": np.array(scenario.road.lane_edges),
            "buffer": np.array(scenario.buffer),
            "car_size": np.array(scenario.car_size),
        } | {name: getattr(scenario, name) for name in ("dt", "noise", "steps", "replan_every")}
        return cls(scenario=scenario, outsiders=outsiders, drivers=drivers, **usual | others)

    def with_options(self, options: dict[str, Any] | None) -> Self:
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

    @property
    def cars(self) -> int:
        return len(self.rules.modes)

    @property
    def game(self) -> Game:
        """What the cars that plan solve. A car's parameters are its target, and then its style."""
        return game_for(self.drivers, self.scenario)

    def styles(self, key: Array) -> Array:
        """(N, N, traits): each car's, as each imagines it."""
        return jnp.zeros((self.cars, self.cars, 0)) if self.drivers == "exact" else drawn_styles(key, self.cars)

    def events(self, before: Array, controls: Array, after: Array, targets: Array) -> Events:
        each = [stage_costs(self.terms, car, before, controls, targets) for car in range(self.cars)]
        costs = {name: jnp.stack([costs[name] for costs in each]) for name in each[0]}
        contact = _touching(self.car_size, before, after)
        return Events(costs, contact, self.off_road(after), buffer_violation(self.buffer, after), jnp.array(True))

    def off_road(self, cars: Array) -> Array:
        (left, start), (right, _) = self.state_bounds[:, :2]
        return (cars[:, 0] < left - _EDGE) | (cars[:, 0] > right + _EDGE) | (cars[:, 1] < start - _EDGE)

    def controls(self, cars: Array, planned: Array, actions: Array) -> Array:
        raise NotImplementedError

    def observation(self, seen: Array, targets: Array, car: int) -> Array:
        """From every car's noisy position and true velocity."""
        raise NotImplementedError

    def observation_bounds(self) -> np.ndarray:
        raise NotImplementedError

    def positions_in(self, observation: Any) -> np.ndarray:
        """(N, 2): the noisy positions that the merging car's observation holds."""
        raise NotImplementedError

    def reward_terms(self, events: Events, car: int) -> dict[str, Array]:
        raise NotImplementedError

    def terminated(self, events: Events) -> Array:
        return jnp.array(False)

    def past_road_end(self, cars: Array) -> Array:
        """Whether the episode is cut short at the road's far end."""
        return jnp.array(False)


def _observed_bounds(scenario: Scenario) -> np.ndarray:
    """(2, 4): room for any state that can be seen, far enough out that clipping to it changes nothing."""
    bounds = state_bounds(scenario)
    speeds = np.abs(bounds[:, 2:]).max(axis=0)
    if not np.isfinite(bounds[1, 1]):
        bounds[:, 1] = np.array([-1, 1]) * (_ENDLESS + _LONGEST_EPISODE * speeds[1] * scenario.dt * scenario.steps)
    return bounds + np.array([[-1], [1]]) * np.append(speeds + _NOISE_ROOM * scenario.noise, speeds)


def _touching(size: Array, before: Array, after: Array) -> Array:
    """(N,): whether each car's rectangle meets another's at any moment of the step. Positions move linearly."""
    start, end = (cars[:, None, :2] - cars[None, :, :2] for cars in (before, after))
    speed = jnp.where(jnp.abs(end - start) < 1e-12, 1e-12, end - start)
    one, other = (-size[None, None] - start) / speed, (size[None, None] - start) / speed
    enters, leaves = jnp.minimum(one, other).max(axis=-1), jnp.maximum(one, other).min(axis=-1)
    return ((enters < leaves) & (enters < 1) & (leaves > 0) & ~np.eye(len(before), dtype=bool)).any(axis=1)


def scenario_with(source: ScenarioLike, learning: bool | float | None, **settings: ArrayLike | None) -> Scenario:
    """With the settings that are given. `learning=True` keeps the scenario's rate, if it has one."""
    scenario = load_scenario(source)
    given: dict[str, Any] = {name: value for name, value in settings.items() if value is not None}
    if learning is not None:
        given["learning"] = (scenario.learning or _USUAL_LEARNING) if learning is True else learning
    cars = len(given["initial_state"]) if hasattr(given.get("initial_state"), "__len__") else scenario.cars
    if cars != scenario.cars and "beliefs" not in given:
        given["beliefs"] = np.full((cars, cars), scenario.beliefs[0][0])
    return scenario.replace(**given)
