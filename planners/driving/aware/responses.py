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
from ..game import driving_game
from ..queue import QueueLaw
from ..scenario import Scenario

TARGET, WILLING, BELIEF = 0, 1, -1  # places in a mind; the belief is about the aware driver's own target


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

    law: QueueLaw

    particles = 400
    draws = 24
    seconds_ahead = 11.0

    @classmethod
    def of(cls, scenario: Scenario) -> "QueueResponses":
        return cls(QueueLaw.of(scenario))

    def respond(self, cars: Array, car: Array, own: int, mind: Array) -> Response:
        acceleration = self.law.acceleration(cars, car, mind[:BELIEF], cars[:, 0].at[own].set(mind[BELIEF]))
        return Response(acceleration, self.law.steering(cars[own], mind[BELIEF]), jnp.zeros(()))


Responses = GameResponses | QueueResponses
