"""A highway driver's best response to cars that hold their speed, as the first control of its plan.

Across the road the cost is quadratic, so the response is linear. Along it there are two linear responses, one that
ignores the gap to another car and one that holds it, and the driver takes whichever leaves more room. That is exact
where the gap is too short throughout the plan, or nowhere in it. Limits clip the result; the buffer is left out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .best_response import first_control_gains
from .game import control_bounds
from .scenario import Assumptions, Scenario, Weights

_PASSING_TIME = 1.0  # s: of two cars side by side, the one that will be ahead by then counts as ahead
_PASSING_LENGTH = 1.0  # m over which that verdict turns


class Constants(NamedTuple):
    """A scenario's numbers, so that JAX can vary them without compiling again. Pairs are (lat, lon)."""

    dt: Any
    lane_edges: Any
    lanes: Any  # how many of the lanes between those edges are real; the rest pad a batch
    car_length: Any
    acceleration_limits: Any  # (lowest or highest, axis)
    lane: Any
    velocity: Any
    control: Any
    following: Any
    gap: Any
    courtesy: Any
    time_gap: Any
    standstill_gap: Any
    lag: Any
    acceleration_noise: Any
    clean_lag: Any
    clean_acceleration_noise: Any
    correlated_noise: Any
    correlation_time: Any
    lane_offset: Any
    target_drift: Any
    speed_reach: Any
    speed_drift: Any
    lane_change_rate: Any
    noticing_time: Any
    lane_weight_spread: Any
    time_gap_spread: Any
    gap_weight_spread: Any

    @property
    def centres(self) -> Any:
        return (self.lane_edges[1:] + self.lane_edges[:-1]) / 2

    @property
    def is_lane(self) -> Any:
        return np.arange(len(self.lane_edges) - 1) < self.lanes


# Where a scenario keeps each constant that is one of its settings: (section, name).
SETTING_OF = {
    **{name: ("", name) for name in ("dt", "time_gap", "standstill_gap")},
    **{name: ("weights", name) for name in Weights.model_fields if name in Constants._fields},
    **{name: ("inference", name) for name in Assumptions.model_fields if name in Constants._fields},
    **{f"{name}_spread": ("style", name) for name in ("lane_weight", "time_gap", "gap_weight")},
}


def constants_of(scenario: Scenario) -> Constants:
    settings = {
        constant: np.array(getattr(getattr(scenario, section) if section else scenario, name), float)
        for constant, (section, name) in SETTING_OF.items()
    }
    return Constants(
        lane_edges=np.array(scenario.road.lane_edges),
        lanes=np.array(len(scenario.road.lane_edges) - 1),
        car_length=np.array(scenario.car_size[1]),
        acceleration_limits=control_bounds(scenario),
        **settings,
    )


class Gains(NamedTuple):
    """Each ends in the three of `first_control_gains`. Along the road, they depend on how many cars are ahead."""

    lateral: Any  # (lane weights, 3)
    free: Any  # (cars ahead, 3)
    behind: Any  # (cars ahead, gap weights, 3): for holding the gap to a car ahead
    in_front: Any  # the same, to a car behind


def gains_of(constants: Constants, horizon: int, cars: int, lane_weights: Array, gap_weights: Array) -> Gains:
    gains = jnp.vectorize(
        lambda *weights: first_control_gains(horizon, constants.dt, *weights), signature="(),(),()->(3)"
    )
    speed = constants.velocity[1] + constants.following * np.arange(cars)
    return Gains(
        gains(lane_weights, constants.velocity[0], constants.control[0]),
        gains(0.0, speed, constants.control[1]),
        gains(gap_weights[None], speed[:, None], constants.control[1]),
        gains(constants.courtesy * gap_weights[None], speed[:, None], constants.control[1]),
    )


def steer(constants: Constants, gains: Array, lat: Array, speed: Array, target: Array) -> Array:
    wanted = gains[..., 0] * (target - lat) - (gains[..., 1] + gains[..., 2]) * speed
    return jnp.clip(wanted, *constants.acceleration_limits[:, 0])


class Surroundings(NamedTuple):
    """What one driver sees. Arrays have an entry for each car, itself included."""

    lon: Any
    speed: Any
    flow_weights: Any  # on matching each one's speed
    free: Any  # its gains, for as many cars ahead as it has
    behind: Any
    in_front: Any


def surroundings(
    constants: Constants, gains: Gains, own_lon: Array, lon: Array, speed: Array, seen: Array
) -> Surroundings:
    ahead = seen * jax.nn.sigmoid((lon - own_lon) / constants.car_length)
    shares = jnp.maximum(1 - jnp.abs(np.arange(len(gains.free)) - ahead.sum()), 0.0)
    between = (jnp.tensordot(shares, table, 1) for table in (gains.free, gains.behind, gains.in_front))
    return Surroundings(lon, speed, constants.following * ahead, *between)


def accelerate(
    constants: Constants, around: Surroundings, own: tuple[Array, Array, Array], time_gap: Array, heeds: Array
) -> tuple[Array, Array]:
    """The planned acceleration, and for each other car what heeding it in full would add.

    `own` is (lon, speed, desired speed). `heeds` is how surely each other car is expected in this one's way, in a
    last axis. The gains in `around` must broadcast against the rest.
    """
    lon, speed, desired = own
    total_weight = constants.velocity[1] + around.flow_weights.sum()
    too_slow = (constants.velocity[1] * desired + around.flow_weights @ around.speed) / total_weight - speed
    free = around.free[2] * too_slow

    ahead_by, faster_by = around.lon - lon[..., None], around.speed - speed[..., None]
    spacing = constants.car_length + constants.standstill_gap + time_gap[..., None] * around.speed

    def to_hold(gains: Array, distance: Array) -> Array:
        by_position, by_closing, by_speed = (gains[..., index, None] for index in range(3))
        return (
            by_position * (ahead_by - distance)
            + by_closing * faster_by
            + by_speed * too_slow[..., None]
            - free[..., None]
        )

    is_ahead = jax.nn.sigmoid((ahead_by + _PASSING_TIME * faster_by) / _PASSING_LENGTH)
    braking = jnp.minimum(to_hold(around.behind, spacing), 0.0)
    making_room = jnp.maximum(to_hold(around.in_front, -spacing), 0.0)
    extra = is_ahead * braking + (1 - is_ahead) * making_room
    return jnp.clip(free + (heeds * extra).sum(axis=-1), *constants.acceleration_limits[:, 1]), extra
