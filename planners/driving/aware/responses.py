"""How another driver acts until it next replans, given its mind: a row of parameters, with its belief last."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....games.equilibrium import mode_of
from ....games.preparation import problem_of
from ....games.problem import Problem
from ....games.sensitivity import solve_packed, unpack_plan
from ..best_response import first_control_gains
from ..game import control_bounds, driving_game
from ..ramp import Queueing
from ..scenario import Scenario

TARGET, WILLING, BELIEF = 0, 1, -1  # places in a mind; the belief is about the aware driver's own target
_TABULATED_WEIGHTS = np.linspace(0.0, 1.0, 17) ** 2 * 4  # times the scenario's gap weight


class Response(NamedTuple):
    """Means over the steps until the next plan."""

    acceleration: Any  # (2,)
    expected_steering: Any  # the lateral acceleration that it expects of the aware driver
    status: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GameResponses:
    """Each driver solves the scenario's game with the aware driver alone. A mind is [target, belief]."""

    problem: Problem
    mode: Any
    steps: int = field(metadata={"static": True})

    particles = 48
    draws = 2  # of minds, for each manoeuvre
    seconds_ahead = 2.4

    @classmethod
    def of(cls, scenario: Scenario) -> "GameResponses":
        own, speeds = scenario.merging_car, np.broadcast_to(scenario.desired_speed, scenario.cars)
        pair = scenario.replace(
            initial_state=scenario.initial_state[:2],
            beliefs=np.zeros((2, 2)),
            desired_speed=(np.delete(speeds, own).mean(), speeds[own]),
            merging_car=1,
            changes=(),
        )
        return cls(problem_of(driving_game(pair, 2)), np.int32(mode_of(scenario.selection)), scenario.replan_every)

    def respond(self, cars: Array, car: Array, own: int, mind: Array) -> Response:
        packed = solve_packed(self.problem, jnp.concatenate([cars[car], cars[own], mind]), self.mode, None)
        _, controls, report = unpack_plan(self.problem.layout, packed)
        its, expected = controls[: self.steps].mean(axis=0)
        return Response(its, expected[0], report[0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QueueResponses:
    """The ramp's game in closed form, with the others at steady speeds. A mind is [that game's parameters, belief]."""

    queueing: Queueing
    desired_speeds: Any
    limits: Any
    steering_gains: Any  # as `first_control_gains` gives them
    gap_gains: Any  # for each of the tabulated weights

    particles = 400
    draws = 24
    seconds_ahead = 11.0

    @classmethod
    def of(cls, scenario: Scenario) -> "QueueResponses":
        weights = scenario.weights

        def gains(position: float, axis: int) -> np.ndarray:
            numbers = scenario.dt, position, weights.velocity[axis], weights.control[axis]
            return np.asarray(_gains(scenario.horizon, *map(float, numbers)))

        speeds = np.broadcast_to(scenario.desired_speed, scenario.cars)
        gap_gains = np.array([gains(weights.gap * share, 1) for share in _TABULATED_WEIGHTS])
        return cls(Queueing.of(scenario), speeds, control_bounds(scenario), gains(weights.lane, 0), gap_gains)

    def _steering(self, state: Array, target: Array) -> Array:
        by_position, *by_speed = self.steering_gains
        return jnp.clip(by_position * (target - state[0]) - sum(by_speed) * state[2], *self.limits[:, 0])

    def respond(self, cars: Array, car: Array, own: int, mind: Array) -> Response:
        believed = cars[:, 0].at[own].set(mind[BELIEF])
        shares = self.queueing.gap_weights(cars, car, mind[:BELIEF], believed) / self.queueing.weight
        place = jnp.minimum(jnp.sqrt(shares / _TABULATED_WEIGHTS[-1]), 1.0) * (len(_TABULATED_WEIGHTS) - 1)
        between = jnp.maximum(1 - jnp.abs(place[:, None] - np.arange(len(_TABULATED_WEIGHTS))), 0.0)
        by_gap, by_closing, by_speed = (between @ self.gap_gains).T

        speed, too_slow = cars[car, 3], self.desired_speeds[car] - cars[car, 3]
        shortfalls = self.queueing.shortfalls(cars, car, mind[:BELIEF])
        # Its gap to itself has no weight, so the least of these is never above its free acceleration.
        along = jnp.min(-by_gap * shortfalls + by_closing * (cars[:, 3] - speed) + by_speed * too_slow)
        acceleration = jnp.stack([self._steering(cars[car], mind[TARGET]), jnp.clip(along, *self.limits[:, 1])])
        return Response(acceleration, self._steering(cars[own], mind[BELIEF]), jnp.zeros(()))


_gains = jax.jit(first_control_gains, static_argnums=0)
Responses = GameResponses | QueueResponses
