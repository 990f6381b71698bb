"""The driving game for drivers who each have a style of their own.

A car's parameters are its wish, as in the plain game, and then one deviation for each trait. A horizon must be a
smooth parameter, so a far-sighted driver's plan has longer steps instead of more. Replanning more often acts much as
a longer horizon does, since the plan being followed is younger; what is left of it counts as straying from the plan.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...games.game import Constraint, Game
from ..model import Trait
from .game import CostTerms, clearance, cost_terms_of, double_integrator, stage_costs
from .scenario import Scenario

FARTHEST_DRAWN = 2.5
_SHORTEST_STEP = 0.2  # of dt


class Spreads(NamedTuple):
    """One number for each trait, in the order of a car's parameters."""

    lane_weight: Any
    velocity_weight: Any
    control_weight: Any
    desired_speed: Any
    buffer: Any
    horizon: Any


class Planning(NamedTuple):
    spreads: Spreads
    dt: Any
    steps: Any  # in a plan
    followed: Any  # how many of them are played before the next plan; these last dt for everyone


def changes_of(spreads: Spreads, own: Array) -> Spreads:
    """By how much this car differs from the scenario's."""
    return Spreads(*(spread * own[index - len(spreads)] for index, spread in enumerate(spreads)))


def _step_length(planning: Planning, own: Array, step: Array) -> Array:
    """In units of dt."""
    ahead = planning.steps * jnp.exp(changes_of(planning.spreads, own).horizon)
    later = (ahead - planning.followed) / jnp.maximum(planning.steps - planning.followed, 1)
    return jnp.where(step < planning.followed, 1.0, jnp.maximum(later, _SHORTEST_STEP))


@dataclass(frozen=True)
class StyledCost:
    car: int

    def __call__(
        self,
        planning: Planning,
        usual: CostTerms,
        state: Array,
        controls: Array,
        own: Array,
        *,
        step: Array,
        parameters: Array,
    ) -> Array:
        changes = changes_of(planning.spreads, own)
        terms = usual._replace(
            lane=usual.lane * jnp.exp(changes.lane_weight),
            velocity=usual.velocity * jnp.exp(changes.velocity_weight),
            control=usual.control * jnp.exp(changes.control_weight),
            desired_speed=usual.desired_speed + changes.desired_speed,
        )
        wishes = parameters[:, : -len(changes)].squeeze()
        total = sum(stage_costs(terms, self.car, state, controls, wishes).values(), jnp.zeros(()))
        return _step_length(planning, own, step) * total


def _move(planning: Planning, state: Array, control: Array, *, step: Array, parameters: Array) -> Array:
    return double_integrator(planning.dt * _step_length(planning, parameters[0], step), state, control)


def _clearance(spreads: Spreads, buffer: Array, state: Array, controls: Array, *, parameters: Array) -> Array:
    return clearance(buffer * jnp.exp(changes_of(spreads, parameters[0]).buffer), state)


def traits_of(scenario: Scenario, cars: int) -> tuple[Trait, ...]:
    """In the order of `Spreads`. Weights and the buffer are given by their lateral part; both parts scale alike."""
    style, weights = scenario.style, scenario.weights
    speed_is_a_wish = scenario.inference.speed_reach > 0
    usual = Spreads(
        weights.lane,
        weights.velocity[0],
        weights.control[0],
        scenario.desired_speed,
        scenario.buffer[0],
        scenario.horizon,
    )
    traits = []
    for column, (name, value) in enumerate(usual._asdict().items(), 1 + speed_is_a_wish):
        is_speed, is_buffer = name == "desired_speed", name == "buffer"
        spread = 0.0 if is_speed and speed_is_a_wish else getattr(style, name)
        values = tuple(np.broadcast_to(value, cars).astype(float).tolist())
        traits.append(Trait(name, column, values, spread, relative=not is_speed, shared=is_buffer))
    return tuple(traits)


def planning_of(scenario: Scenario) -> Planning:
    spreads = Spreads(*(trait.spread for trait in traits_of(scenario, scenario.cars)))
    return Planning(spreads, scenario.dt, scenario.horizon - 1.0, float(scenario.replan_every))


@lru_cache(maxsize=64)
def with_styles(plain: Game, planning: Planning, buffer: tuple[float, float]) -> Game:
    wishes = int(np.prod(plain.parameter_shape))  # type: ignore[arg-type]
    apart = Constraint(Partial(_clearance, planning.spreads, np.array(buffer)), steps=slice(2, None))
    return replace(
        plain,
        dynamics=[Partial(_move, planning)] * plain.players,
        costs=[Partial(StyledCost(car), planning, cost_terms_of(plain)) for car in range(plain.players)],
        parameter_shape=(wishes + len(Spreads._fields),),
        constraints=[apart] if buffer[0] else [],
    )


def drawn_styles(key: Array, cars: int) -> Array:
    """(holder, about, trait): deviations from the prior, as each driver imagines them."""
    drawn = jax.random.truncated_normal(key, -FARTHEST_DRAWN, FARTHEST_DRAWN, (cars, len(Spreads._fields)))
    holder, about = np.indices((cars, cars))
    owners = Spreads(about, about, about, about, buffer=0 * about, horizon=holder)
    return jnp.stack([drawn[owner, trait] for trait, owner in enumerate(owners)], axis=-1)
