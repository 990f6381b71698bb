"""Drivers who solve no game. Each expects the others to steer to the targets that it believes they have.

    reactive    steers to its target, and is pushed away from where the others are about to be
    rule-based  waits beside its target until there is a gap, and makes one for a car that it thinks is coming
    optimising  plans its own best path around the paths that it expects

A driver's parameters are those of `styles`, whose deviations here set its `Behaviour`.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .game import control_bounds, double_integrator, state_bounds
from .scenario import Scenario
from .styles import Spreads

NoGameKind = Literal["reactive", "rule-based", "optimising"]
_USUAL_STIFFNESS, _USUAL_DAMPING = 1.8, 2.3  # of the steering that a driver expects of others, in 1/s² and 1/s
_KERB = 0.05  # of the buffer's width, kept from the road's sides
_TINY = 1e-6
# Reactive drivers
_LOOK_AHEADS = (0.3, 1.0)  # s ahead
_PUSH, _SOFTNESS = 2.5, 0.12  # m/s² at the buffer's edge; buffers over which it fades
_LENGTHWISE = 3.0  # how much more readily a driver gives way along the road than across it
# Rule-based drivers
_PREVIEW = 0.8  # s
_YIELDING, _HURRYING = 2.5, 1.2  # m/s² where a gap is wholly missing: of the car behind, and of the one ahead
_BLUR = 0.1  # buffers
# Optimising drivers
_KNOTS, _ROUNDS = 4, 16
_PROXIMITY_WEIGHT, _CONTROL_WEIGHT = 10.0, 0.1  # weights on crowding and on acceleration


class Behaviour(NamedTuple):
    stiffness: Any  # 1/s², of its steering
    speed_gain: Any  # 1/s, to regain its speed
    caution: Any  # 1 is usual
    speed: Any  # m/s
    room: Any  # (2,) m: its buffer
    delay: Any  # s by which it sees the others late


class Situation(NamedTuple):
    """One driver's, as it plans."""

    target: Any
    behaviour: Behaviour
    paths: Any  # (step, car, 4) as expected
    targets: Any  # as believed
    is_other: Any  # (car,)


def _steering(state: Array, aim: Array, behaviour: Behaviour) -> Array:
    across = behaviour.stiffness * (aim - state[0]) - 1.7 * jnp.sqrt(behaviour.stiffness) * state[2]
    return jnp.stack([across, behaviour.speed_gain * (behaviour.speed - state[3])])


def _usual_steering(cars: Array, targets: Array) -> Array:
    across = _USUAL_STIFFNESS * (targets - cars[:, 0]) - _USUAL_DAMPING * cars[:, 2]
    return jnp.column_stack([across, jnp.zeros_like(across)])


def _later(cars: Array, seconds: Any) -> Array:
    """Positions, at constant velocity."""
    return cars[..., :2] + seconds * cars[..., 2:]


def _length(vectors: Array) -> Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1, keepdims=True) + _TINY)


def _reactive(seen: Situation, own: Array, others: Array) -> Array:
    behaviour, control = seen.behaviour, _steering(own, seen.target, seen.behaviour)
    for look_ahead in _LOOK_AHEADS:
        expected = _later(others, look_ahead) + look_ahead**2 / 2 * _usual_steering(others, seen.targets)
        away = (_later(own, look_ahead) - expected) / behaviour.room
        push = behaviour.caution * _PUSH * jax.nn.sigmoid((1 - _length(away)) / _SOFTNESS)
        direction = away * np.array([1.0, _LENGTHWISE])
        control += seen.is_other @ (push * direction / _length(direction))
    return control


def _rule_based(seen: Situation, own: Array, others: Array) -> Array:
    behaviour, (width, length) = seen.behaviour, seen.behaviour.room
    ahead_by = (_later(others, _PREVIEW) - _later(own, _PREVIEW))[:, 1] / length
    shares_my_lane = seen.is_other * jax.nn.sigmoid((0.7 - jnp.abs(seen.targets - seen.target) / width) / _BLUR)
    shortfall = shares_my_lane * jnp.maximum(1 + _BLUR - jnp.abs(ahead_by), 0.0)
    making_room = behaviour.caution * jnp.where(ahead_by > 0, -_YIELDING, _HURRYING) @ shortfall

    # It aims no nearer to any car than its buffer allows at their present gap.
    kept = width * jnp.sqrt(jnp.maximum(1 - ((others[:, 1] - own[1]) / length) ** 2, 0.0))
    their_lat = _later(others, _PREVIEW / 2)[:, 0] + _PREVIEW**2 / 8 * _usual_steering(others, seen.targets)[:, 0]
    is_beside = (seen.is_other > 0) & (kept > 0)
    lowest = jnp.where(is_beside & (others[:, 0] < own[0]), their_lat + kept, -jnp.inf).max()
    highest = jnp.where(is_beside & (others[:, 0] >= own[0]), their_lat - kept, jnp.inf).min()
    return _steering(own, jnp.clip(seen.target, lowest, highest), behaviour).at[1].add(making_room)


def _optimised(seen: Situation, own: Array, dt: Array) -> Array:
    """(step, 2) controls. Each round pushes the path out of the buffers, and fits knots to that and to its wishes."""
    behaviour, steps = seen.behaviour, len(seen.paths) - 1
    blend = np.maximum(1 - np.abs(np.linspace(0, _KNOTS - 1, steps)[:, None] - np.arange(_KNOTS)), 0)
    to_speed = dt * np.cumsum(blend, axis=0)
    to_place = dt * (jnp.cumsum(to_speed, axis=0) - to_speed)
    coasting = _later(own, dt * np.arange(1, steps + 1)[:, None])
    on_place, on_speed = jnp.stack([behaviour.stiffness / 2, 0.0]), behaviour.speed_gain / 3
    shared = on_speed * to_speed.T @ to_speed + _CONTROL_WEIGHT * blend.T @ blend
    curvature = shared[None] + on_place[:, None, None] * (to_place.T @ to_place)[None]
    pull = on_place * (to_place.T @ (seen.target - coasting))
    pull += on_speed * jnp.outer(to_speed.sum(axis=0), jnp.stack([0.0, behaviour.speed]) - own[2:])
    proximity_weight = _PROXIMITY_WEIGHT * behaviour.caution
    free, held = (jnp.linalg.inv(curvature + each * to_place.T @ to_place) for each in (0.0, proximity_weight))

    def improved(_: int, knots: Array) -> Array:
        moves = to_place @ knots
        away = ((coasting + moves)[:, None] - seen.paths[1:, :, :2]) / behaviour.room
        out = behaviour.room * jnp.maximum(1 - _length(away), 0.0) * away / _length(away)
        return jnp.einsum("akl,la->ka", held, pull + proximity_weight * to_place.T @ (moves + seen.is_other @ out))

    return blend @ jax.lax.fori_loop(0, _ROUNDS, improved, jnp.einsum("akl,la->ka", free, pull))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NoGame:
    """A `Planner`."""

    kind: NoGameKind = field(metadata={"static": True})
    dt: Any
    buffer: Any
    desired_speeds: Any
    state_bounds: Any
    control_bounds: Any

    @classmethod
    def of(cls, kind: NoGameKind, scenario: Scenario) -> "NoGame":
        buffer = np.array(scenario.buffer if scenario.buffer[0] else scenario.car_size)
        speeds = np.broadcast_to(np.array(scenario.desired_speed, float), scenario.cars)
        return cls(kind, scenario.dt, buffer, speeds, state_bounds(scenario), control_bounds(scenario))

    def _behaviour(self, car: Array, own: Array) -> Behaviour:
        wishes, deviations = own[: -len(Spreads._fields)], Spreads(*own[-len(Spreads._fields) :])
        speed = wishes[1] if len(wishes) > 1 else jnp.asarray(self.desired_speeds)[car]
        return Behaviour(
            stiffness=2.0 * jnp.exp(0.35 * deviations.lane_weight),
            speed_gain=1.5 * jnp.exp(0.35 * deviations.velocity_weight),
            caution=jnp.exp(0.4 * deviations.control_weight),
            speed=speed + 0.12 * deviations.desired_speed,
            room=self.buffer * jnp.exp(0.06 * deviations.buffer),
            delay=0.2 * jnp.exp(0.4 * deviations.horizon),
        )

    def _allowed(self, own: Array, control: Array) -> Array:
        """Within the limits, and braking in time for the road's sides and its end."""
        kerb = _KERB * self.buffer[0] * np.array([[1.0, 0.0], [-1.0, 0.0]])
        to_the_edges = 4 * _USUAL_STIFFNESS * (self.state_bounds[:, :2] + kerb - own[:2]) - 2 * _USUAL_DAMPING * own[2:]
        control = jnp.clip(jnp.clip(control, *to_the_edges), *self.control_bounds)
        return jnp.clip(control, *((self.state_bounds[:, 2:] - own[2:]) / self.dt))

    def plan(self, horizon: int, car: Array, state: Array, row: Array) -> tuple[Array, Array]:
        behaviour, targets, is_own = self._behaviour(car, row[car]), row[:, 0], (jnp.arange(len(state)) == car)[:, None]

        def expect(cars: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            controls = _usual_steering(cars, targets)
            return double_integrator(self.dt, cars, controls), (cars, controls)

        # What it has not yet seen of the others' steering, it fills in from its beliefs.
        guessed = state.at[:, 2:].add(behaviour.delay * _usual_steering(state, targets))
        paths, expected = jax.lax.scan(expect, guessed, length=horizon)[1]
        seen = Situation(targets[car], behaviour, paths, targets, 1.0 - is_own[:, 0])
        planned = _optimised(seen, state[car], self.dt) if self.kind == "optimising" else None

        def drive(own: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
            rule = _reactive if self.kind == "reactive" else _rule_based
            control = self._allowed(own, rule(seen, own, paths[step]) if planned is None else planned[step])
            return double_integrator(self.dt, own, control), (own, control)

        own_path, own_controls = jax.lax.scan(drive, state[car], jnp.arange(horizon))[1]
        return jnp.where(is_own, own_path[:, None], paths), jnp.where(is_own, own_controls[:, None], expected)
