"""An observer's model of drivers who are not just as the scenario says.

Each has a style (see `styles`), and keeps its distance as if by a spring. A hard buffer would make a plan leap with a
centimetre's change in the state, and the evidence with it. How much room drivers expect one another to make is unknown
too: all their share in the scenario's game, and none if they solve no game.

A car's parameters are those of `styles`, then that expected courtesy, and last the number of the driver who imagines
the game.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...games.game import Game
from ...games.newton import IMPARTIAL, NEAREST
from ..model import Trait
from .crowd import BufferedCars
from .game import CostTerms, DrivingModel, cost_terms_of, driving_model
from .scenario import Scenario
from .styles import Planning, Spreads, StyledCost, changes_of, planning_of, traits_of, with_styles

_ADDED = 2  # parameters after those of `styles`: the expected courtesy, and who imagines the game
_FARTHEST_DEVIATION = 5.0
_STIFFNESS = 60.0  # the weight on the squared distance inside the buffer
_EDGE = 0.025  # of the buffer's width, over which the spring sets in
_SLACK = 6  # edges beyond the buffer, from where the spring pulls by less than 1e-4
_ROUNDING = 0.01  # m, so that a distance has a slope where two cars coincide
# Expected courtesy, less 1. At 0 the others are expected to make half the room, and at -1 none of it.
_COURTESY_RANGE = (-1.0, 0.2)
_COURTESY_PRIOR = (-0.4, 0.6)  # mean and spread


@dataclass(frozen=True, eq=False)
class _SoftBufferedCars(BufferedCars):
    buffer_trait: Trait

    def row_among(self, players: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The driver who imagines the game has another number in it, or none."""
        among = row[players]
        its_places = np.flatnonzero(players == round(row[0, -1]))
        among[:, -1] = its_places[0] if len(its_places) else -1
        return among

    def reach(self, row: np.ndarray) -> float:
        trait = self.buffer_trait
        return float(np.exp(trait.spread * row[:, trait.column].max())) + _SLACK * _EDGE


@dataclass(frozen=True, eq=False, kw_only=True)
class _IndividualModel(DrivingModel):
    @cached_property
    def crowd(self) -> BufferedCars | None:
        cars, trait = super().crowd, next(trait for trait in self.traits if trait.name == "buffer")
        return cars and _SoftBufferedCars(cars.game, cars.buffer, cars.desired_speeds, trait)

    @cached_property
    def modes(self) -> np.ndarray:
        """These drivers do not use our solver, so its habits must not favour either."""
        usual = super().modes
        return np.where(usual == NEAREST, IMPARTIAL, usual).astype(np.int32)


class SoftBuffer(NamedTuple):
    buffer: Any
    penalty: Any


def _proximity_cost(room: SoftBuffer, car: int, state: Array, scale: Array) -> Array:
    """A spring against each car that is inside the buffer, whose pull levels off at the scenario's penalty."""
    total, width = jnp.zeros(()), room.buffer[0]
    reach = room.penalty * width / _STIFFNESS
    for other in (index for index in range(len(state)) if index != car):
        across, along = state[car, :2] - state[other, :2]
        distance = jnp.sqrt(across**2 + (along * width / room.buffer[1]) ** 2 + _ROUNDING**2)
        inside = _EDGE * width * jax.nn.softplus((scale - distance / width) / _EDGE)
        total += 2 * _STIFFNESS * inside**2 / (1 + jnp.sqrt(1 + (inside / reach) ** 2))
    return total


@dataclass(frozen=True)
class _SpringCost:
    car: int

    def __call__(
        self,
        room: SoftBuffer | None,
        planning: Planning,
        usual: CostTerms,
        state: Array,
        controls: Array,
        own: Array,
        *,
        step: Array,
        parameters: Array,
    ) -> Array:
        styled, (courtesy, imagined_by) = own[:-_ADDED], own[-_ADDED:]
        total = StyledCost(self.car)(
            planning, usual, state, controls, styled, step=step, parameters=parameters[:, :-_ADDED]
        )
        if room is None:
            return total
        share = jnp.where(jnp.abs(imagined_by - self.car) < 0.5, 1.0, (1 + courtesy) / (1 - courtesy))
        return total + share * _proximity_cost(
            room, self.car, state, jnp.exp(changes_of(planning.spreads, styled).buffer)
        )


def _move(styled_move: Partial, state: Array, control: Array, *, step: Array, parameters: Array) -> Array:
    return styled_move(state, control, step=step, parameters=parameters[:, :-_ADDED])


@lru_cache(maxsize=64)
def _with_springs(plain: Game, planning: Planning, buffer: tuple[float, float]) -> Game:
    styled: Any = with_styles(plain, planning, buffer)
    room = SoftBuffer(np.array(buffer), plain.penalty) if buffer[0] else None
    # Nothing says which way a driver who is not the scenario's can steer the harder.
    limits = np.array(plain.control_bounds)
    limits[:, 0] = np.abs(limits[:, 0]).max() * np.array([-1, 1])
    return replace(
        styled,
        dynamics=[Partial(_move, styled.dynamics[0])] * plain.players,
        costs=[Partial(_SpringCost(car), room, planning, cost_terms_of(plain)) for car in range(plain.players)],
        parameter_shape=(styled.parameter_shape[0] + _ADDED,),
        control_bounds=tuple(limits),
        constraints=[],
    )


def _extended(exact: DrivingModel, for_wishes: Any, for_traits: Any, for_courtesy: Any, for_number: Any) -> np.ndarray:
    """A setting about each car's parameters, from its four parts."""
    cars = exact.game.players
    wishes = np.broadcast_to(for_wishes, exact.parameter_shape).reshape(cars, -1)
    traits = np.broadcast_to(for_traits, (cars, len(Spreads._fields)))
    return np.column_stack([wishes, traits, np.full(cars, for_courtesy), np.broadcast_to(for_number, cars)])


def _within(exact: DrivingModel, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on each car's parameters, from those on its wishes."""
    return (
        _extended(exact, lower, -_FARTHEST_DEVIATION, _COURTESY_RANGE[0], -1),
        _extended(exact, upper, _FARTHEST_DEVIATION, _COURTESY_RANGE[1], exact.game.players),
    )


def _prior_range(exact: DrivingModel, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    assert exact.prior_range
    return _within(exact, *(np.clip(side, *exact.bounds) for side in exact.prior_range(state)))


@lru_cache(maxsize=64)
def individual_model(scenario: Scenario, cars: int, outsiders: tuple[int, ...] = ()) -> DrivingModel:
    """`driving_model`, with each driver's style unknown."""
    exact, names = driving_model(scenario, cars, outsiders), np.array(Spreads._fields)
    traits, extended = traits_of(scenario, cars), partial(_extended, exact)
    courtesy = Trait("expected_courtesy", traits[-1].column + 1, (1.0,) * cars, shared=True)
    mean, spread = _COURTESY_PRIOR
    return replace(
        _IndividualModel(**{each.name: getattr(exact, each.name) for each in fields(exact)}),
        game=_with_springs(exact.game, planning_of(scenario), scenario.buffer),
        named_traits=(*traits, courtesy),
        parameter_bounds=_within(exact, *exact.bounds),
        parameter_prior=(extended(0, 0, mean, np.arange(cars)), extended(np.inf, 1, spread, 0)),
        common_knowledge=extended(exact.common_knowledge, True, True, False),
        shared_parameters=extended(False, names == "buffer", True, False),
        projected_parameters=extended(False, names == "horizon", False, True),
        control_noise=np.maximum(exact.control_noise, scenario.style.acceleration_noise),
        parameter_drift=extended(exact.parameter_drift, 0, 0, 0),
        prior_range=partial(_prior_range, exact),
        resolution=extended(exact.resolution, 1, 1, 1),
    )
