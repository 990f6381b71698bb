"""The kinds of drivers, and the broad run of their encounters on which an observer is trained."""

from functools import partial
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...games.game import Game
from ..batch import ClosedLoopSimulator, EpisodeSetup, Policy
from ..draws import Opening
from ..learning import LEARNERS
from ..loop import Rules
from ..model import Model
from .game import buffer_violation, driving_game, learning_of, rules_of, state_bounds
from .no_game import NoGame, NoGameKind
from .scenario import Scenario, ScenarioError
from .styles import drawn_styles, planning_of, with_styles

DriverKind = Literal["exact", "individual", NoGameKind]
DRIVER_KINDS: tuple[str, ...] = get_args(DriverKind)
# How many of a training's episodes each kind plays. "learning" is individuals who follow the scenario's rule. In a
# standoff exact drivers start level, want one lane, and at level 2 each is wrong; by chance that is too rare to learn.
SHARES = {
    "exact": 0.08,
    "standoff": 0.08,
    "individual": 0.3,
    "learning": 0.06,
    "reactive": 0.14,
    "rule-based": 0.15,
    "optimising": 0.19,
}
_EXACT = ("exact", "standoff")
_START_DRAWS = 8
_IN_A_LANE, _BELIEVED_IN_A_LANE = 0.85, 0.5  # the shares of targets and of beliefs that are near a lane's centre
_GUESSED = 0.6  # at level 2, the chance that a belief is drawn apart from its truth; at least one is
_OFF_CENTRE = 0.11  # lane widths
_ONE_LANE_WANTED = 0.7  # the share of encounters in which all want the same
_USUAL, _UNUSUAL = 0.75, 4.0  # so many starts are level and steady; the rest vary by so many times as much
_LEVEL = 0.6  # the same, in a standoff
_START_SPREADS = (0.075, 0.22, 0.01, 0.03)  # in lane widths, buffer lengths, and desired speeds for both velocities
_START_SPEEDS = (0.35, 1.2)  # of the desired speed
_FIRST_LON = 2.5  # buffer lengths
_PERIOD_SHARES = (0.1, 0.25, 0.4, 0.25)  # of individuals who replan every 1/3, 2/3, 3/3 and 4/3 of the usual period
_LEARNING_RATES = (0.2, 2.0)  # a second
_CHANGES_OF_MIND = 0.06  # the share of episodes in which a car takes a new target
_STRAYING = {"individual": (0.0, 0.08), "no game": (0.0, 0.25)}  # m/s²


def check_kind(drivers: str, kinds: tuple[str, ...] = DRIVER_KINDS) -> None:
    if not isinstance(drivers, str) or drivers not in kinds:
        raise ScenarioError(f"drivers must be {', '.join(map(repr, kinds[:-1]))} or {kinds[-1]!r}, not {drivers!r}")


def game_for(drivers: str, scenario: Scenario, with_speeds: bool = False) -> Game:
    """Unless drivers are exact, a car's parameters end with its style."""
    plain = driving_game(scenario, scenario.cars, with_speeds)
    return plain if drivers in _EXACT else with_styles(plain, planning_of(scenario), scenario.buffer)


def rules_for(drivers: str, scenario: Scenario, outsiders: tuple[int, ...] = ()) -> Rules:
    planner = NoGame.of(drivers, scenario) if drivers in get_args(NoGameKind) else None  # type: ignore[arg-type]
    return rules_of(scenario, outsiders)._replace(planner=planner)


def _centres(scenario: Scenario) -> tuple[Array, float]:
    """Of the lanes, and the narrowest's width."""
    edges = np.array(scenario.road.lane_edges)
    return jnp.asarray((edges[1:] + edges[:-1]) / 2), float(np.diff(edges).min())


def _start(scenario: Scenario, is_standoff: bool, key: Array) -> Array:
    """Cars fill the lanes from a random one on, abreast; those that find none left form the next row."""
    keys, cars = iter(jax.random.split(key, 5)), np.arange(scenario.cars)
    (centres, width), length = _centres(scenario), max(scenario.buffer[1], scenario.car_size[1])
    seats = jax.random.permutation(next(keys), cars)
    lanes = (seats + jax.random.randint(next(keys), (), 0, len(centres))) % len(centres)
    desired = np.broadcast_to(scenario.desired_speed, scenario.cars)
    speeds = desired * jax.random.uniform(next(keys), (), minval=_START_SPEEDS[0], maxval=_START_SPEEDS[1])
    usual = jnp.column_stack([centres[lanes], length * (_FIRST_LON + 2 * (seats // len(centres))), 0 * speeds, speeds])
    spreads = np.multiply(_START_SPREADS, [width, length, desired.mean(), desired.mean()])
    spreads *= _LEVEL if is_standoff else jnp.where(jax.random.bernoulli(next(keys), _USUAL, (4,)), 1.0, _UNUSUAL)
    return jnp.clip(usual + spreads * jax.random.normal(next(keys), usual.shape), *state_bounds(scenario))


def _targets(scenario: Scenario, key: Array, lanes: Array, in_a_lane: float) -> Array:
    for_lane, for_road, for_choice = jax.random.split(key, 3)
    (centres, width), (left, right) = _centres(scenario), scenario.road.sides
    near_centre = centres[lanes] + _OFF_CENTRE * width * jax.random.truncated_normal(for_lane, -4, 4, lanes.shape)
    anywhere = jax.random.uniform(for_road, lanes.shape, minval=left, maxval=right)
    return jnp.where(jax.random.bernoulli(for_choice, in_a_lane, lanes.shape), near_centre, anywhere)


def encounter(scenario: Scenario, key: Array, is_level_two: Array, is_standoff: bool = False) -> Opening:
    """Mostly of cars that are in each other's way, since no others show their beliefs."""
    keys, cars, known = iter(jax.random.split(key, 8)), scenario.cars, scenario.inference
    starts = jax.vmap(partial(_start, scenario, is_standoff))(jax.random.split(next(keys), _START_DRAWS))
    state = starts[jnp.argmin(buffer_violation(np.array(scenario.buffer), starts).max(axis=-1))]
    lanes = jax.random.randint(next(keys), (cars + 1, cars), 0, len(scenario.road.lane_edges) - 1)
    wanted = jnp.where(jax.random.bernoulli(next(keys), _ONE_LANE_WANTED) | is_standoff, lanes[-1, 0], lanes[-1])
    if is_standoff:
        lanes = jnp.broadcast_to((wanted + 1) % (len(scenario.road.lane_edges) - 1), lanes.shape)
    targets = _targets(scenario, next(keys), wanted, _IN_A_LANE)
    believed = _targets(scenario, next(keys), lanes[:-1], _BELIEVED_IN_A_LANE)
    draws = jnp.where(np.eye(cars, dtype=bool), 1.0, jax.random.uniform(next(keys), (cars, cars)) * (not is_standoff))
    beliefs = jnp.where(is_level_two & (draws <= jnp.maximum(draws.min(), _GUESSED)), believed, targets)
    beliefs = jnp.clip(beliefs, state[:, 0] - known.target_reach, state[:, 0] + known.target_reach)[..., None]
    if not known.speed_reach:
        return Opening(state, beliefs)
    speeds = state[:, 3] + known.speed_reach * jax.random.uniform(next(keys), (cars,), minval=-1.0)
    speeds = jnp.broadcast_to(speeds.clip(*scenario.limits.lon_speed)[:, None], beliefs.shape)
    return Opening(state, jnp.concatenate([beliefs, speeds], axis=-1))


def _change_of_mind(scenario: Scenario, key: Array, steps: int) -> Array:
    """A schedule. Everyone learns of the new target, so it opens no misunderstanding."""
    keys, cars = iter(jax.random.split(key, 5)), scenario.cars
    step = jnp.where(
        jax.random.bernoulli(next(keys), _CHANGES_OF_MIND), jax.random.randint(next(keys), (), 1, steps), -1
    )
    about = jax.random.randint(next(keys), (), 0, cars)
    lane = jax.random.randint(next(keys), (), 0, len(scenario.road.lane_edges) - 1)
    target = _targets(scenario, next(keys), lane, _IN_A_LANE)
    return jnp.column_stack(jnp.broadcast_arrays(step, np.arange(cars), about, 0, target)).astype(float)


def _episode_setup(
    kind: str, scenario: Scenario, model: Model, steps: int, key: Array, is_level_two: Array
) -> EpisodeSetup:
    keys, cars = iter(jax.random.split(key, 8)), scenario.cars
    state, wishes = encounter(scenario, next(keys), is_level_two, kind == "standoff")
    rules = rules_for(kind, scenario, model.outsiders)._replace(schedule=_change_of_mind(scenario, next(keys), steps))
    setup = EpisodeSetup.of(model, Opening(state, wishes))._replace(rules=rules)
    if kind not in ("standoff", "learning"):
        setup = setup.with_learners(model, next(keys), LEARNERS * is_level_two)
    if kind in _EXACT:
        return setup

    if kind == "learning":
        rate = jnp.exp(jax.random.uniform(next(keys), (), float, *np.log(_LEARNING_RATES)))
        rules = rules._replace(learning=learning_of(scenario.replace(learning=1.0))._replace(rate_per_second=rate))  # type: ignore[union-attr]
    thirds = 1 + jax.random.choice(next(keys), len(_PERIOD_SHARES), (cars,), p=np.array(_PERIOD_SHARES))
    periods = jnp.clip(thirds * scenario.replan_every // 3, 1, scenario.horizon - 1)
    straying = jax.random.uniform(next(keys), (), float, *_STRAYING["no game" if rules.planner else "individual"])
    return setup._replace(
        opening=Opening(state, jnp.concatenate([wishes, drawn_styles(next(keys), cars)], axis=-1)),
        rules=rules,
        periods=periods,
        phases=jax.random.randint(next(keys), (cars,), 0, periods),
        straying=jnp.maximum(setup.straying, straying),
    )


def simulator_of(kind: str, scenario: Scenario, model: Model, steps: int, policy: Policy | None) -> ClosedLoopSimulator:
    """`kind` is one of `SHARES`, and `model` the observer's model of the scenario."""
    game = game_for(kind, scenario, scenario.inference.speed_reach > 0)
    return ClosedLoopSimulator(model, game, partial(_episode_setup, kind, scenario, model, steps), policy)
