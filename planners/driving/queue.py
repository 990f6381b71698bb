"""The ramp's game in closed form. Influence runs only from the front to the back, so no joint game need be solved."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .best_response import first_control_gains
from .game import control_bounds, state_bounds
from .ramp import Queueing
from .scenario import Scenario

_TABULATED_WEIGHTS = np.linspace(0.0, 1.0, 17) ** 2 * 4  # times the scenario's gap weight
_gains = jax.jit(first_control_gains, static_argnums=0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QueueLaw:
    """Each driver's best first control, with the cars ahead at steady speeds. It is a `Planner`."""

    queueing: Queueing
    desired_speeds: Any
    limits: Any
    least_speed: Any
    dt: Any
    steering_gains: Any  # as `first_control_gains` gives them
    gap_gains: Any  # for each of the tabulated weights
    held: int = field(metadata={"static": True})  # steps for which a control is kept

    @classmethod
    def of(cls, scenario: Scenario) -> "QueueLaw":
        weights = scenario.weights

        def gains(position: float, axis: int) -> np.ndarray:
            numbers = scenario.dt, position, weights.velocity[axis], weights.control[axis]
            return np.asarray(_gains(scenario.horizon, *map(float, numbers)))

        return cls(
            queueing=Queueing.of(scenario),
            desired_speeds=np.broadcast_to(scenario.desired_speed, scenario.cars),
            limits=control_bounds(scenario),
            least_speed=state_bounds(scenario)[0, 3],
            dt=scenario.dt,
            steering_gains=gains(weights.lane, 0),
            gap_gains=np.array([gains(weights.gap * share, 1) for share in _TABULATED_WEIGHTS]),
            held=scenario.replan_every,
        )

    def steering(self, state: Array, target: Array) -> Array:
        by_position, *by_speed = self.steering_gains
        return jnp.clip(by_position * (target - state[0]) - sum(by_speed) * state[2], *self.limits[:, 0])

    def acceleration(self, cars: Array, car: Array, own: Array, targets: Array) -> Array:
        """Of the driver with the parameters `own`, who believes in these `targets`."""
        shares = self.queueing.gap_weights(cars, car, own, targets) / self.queueing.weight
        last = len(_TABULATED_WEIGHTS) - 1
        place = jnp.minimum(jnp.sqrt(shares / _TABULATED_WEIGHTS[-1]), 1.0) * last
        below, table = jnp.minimum(place.astype(int), last - 1), jnp.asarray(self.gap_gains)
        by_gap, by_closing, by_speed = (table[below] + (place - below)[:, None] * jnp.diff(table, axis=0)[below]).T

        speed, too_slow = cars[car, 3], jnp.asarray(self.desired_speeds)[car] - cars[car, 3]
        shortfalls = self.queueing.shortfalls(cars, car, own)
        # Its gap to itself has no weight, so the least of these is never above its free acceleration.
        along = jnp.min(-by_gap * shortfalls + by_closing * (cars[:, 3] - speed) + by_speed * too_slow)
        along = jnp.maximum(along, (self.least_speed - speed) / (self.held * self.dt))
        return jnp.stack([self.steering(cars[car], own[0]), jnp.clip(along, *self.limits[:, 1])])

    def plan(self, horizon: int, player: Array, state: Array, row: Array) -> tuple[Array, Array]:
        ages = self.dt * np.arange(self.held + 1)[:, None, None]

        def interval(cars: Array, _: None) -> tuple[Array, Any]:
            controls = jax.vmap(self.acceleration, (None, 0, 0, None))(cars, jnp.arange(len(cars)), row, row[:, 0])
            positions = cars[:, :2] + ages * cars[:, 2:] + ages * (ages - self.dt) / 2 * controls
            path = jnp.concatenate([positions, cars[:, 2:] + ages * controls], axis=-1)
            return path[-1], (path[:-1], jnp.broadcast_to(controls, (self.held, *controls.shape)))

        states, controls = jax.lax.scan(interval, state, length=-(-horizon // self.held))[1]
        return jax.lax.collapse(states, 0, 2)[:horizon], jax.lax.collapse(controls, 0, 2)[:horizon]
