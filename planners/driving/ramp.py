"""The game at the end of a ramp, beside a slow queue whose gaps are too short to enter.

A driver keeps its time gap to a car ahead that is already in its way. A willing driver also keeps it to one that it
believes to be coming, and so opens a gap. A car's parameters are its target, its willingness (0 or 1), and the
deviations of its time gap and its gap weight.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...games.game import Game
from .game import CostTerms, cost_terms_of, driving_game, stage_costs
from .presets import highway
from .scenario import Scenario

_QUEUE_LAT, _RAMP_LAT = 1.8, 5.4  # m: the lanes' centres
_SPEED = 5.0  # m/s
_EAGERNESS = 0.2  # m/s by which those in the queue would go faster, which keeps it tight
_SPACING = 7.8  # m between fronts; a car needs 9 m to fit in at all
_MIDDLE = 30.0  # m along the road: where the queue's middle starts
_TOUCHING_MARGIN = 0.35  # m between two cars' sides, within which one is in the other's way
_HARDLY_COMING, _SURELY_COMING = 0.86, 0.7  # lane widths from a driver to the target that it believes a car has
_NOSE = 1.5  # m by which a car must be ahead, to be let in


def ramp_scenario(cars: int = 4) -> Scenario:
    """Car 1 is on the ramp. The others are the queue, from its head to its tail."""
    places = _MIDDLE + _SPACING * (cars / 2 - 1 - np.arange(cars - 1))
    head, *followers = ((_QUEUE_LAT, lon, 0.0, _SPEED) for lon in places.tolist())
    return highway((0.0, 3.6, 7.2)).replace(
        initial_state=[head, (_RAMP_LAT, _MIDDLE, 0.0, _SPEED), *followers],
        beliefs=np.full((cars, cars), _QUEUE_LAT),
        desired_speed=(_SPEED, _SPEED, *[_SPEED + _EAGERNESS] * len(followers)),
        horizon=21,
        noise=0.1,
        learning=0.8,
        buffer=0,
        time_gap=0.5,
        standstill_gap=1.0,
        road={"length": 400.0},
        weights={"lane": 1.0, "velocity": (2.0, 0.5), "following": 0.0, "gap": 1.0, "courtesy": 0.0},
        limits={"lat_speed": (-3, 3), "lon_speed": (0, 12), "lat_acceleration": (-2, 2), "lon_acceleration": (-4, 2)},
        style={"time_gap": 0.1, "gap_weight": 0.3},
    )


class Queueing(NamedTuple):
    time_gap: Any
    spacing: Any  # m between fronts at rest
    weight: Any
    time_gap_spread: Any
    weight_spread: Any
    in_the_way: Any  # m across the road, between centres
    lane_width: Any

    @classmethod
    def of(cls, scenario: Scenario) -> "Queueing":
        width, length = scenario.car_size
        return cls(
            time_gap=scenario.time_gap,
            spacing=length + scenario.standstill_gap,
            weight=scenario.weights.gap,
            time_gap_spread=scenario.style.time_gap,
            weight_spread=scenario.style.gap_weight,
            in_the_way=width + _TOUCHING_MARGIN,
            lane_width=float(np.diff(scenario.road.lane_edges).min()),
        )

    def gap_weights(self, state: Array, car: Any, own: Array, targets: Array) -> Array:
        """On a short gap to each car, for the driver with the parameters `own` who believes in these `targets`."""
        own_target, willing, _, weight_deviation = own
        across, ahead_by = (state[:, :2] - state[car, :2]).T
        lanes_off = jnp.abs(targets - own_target) / self.lane_width
        coming = jnp.clip((_HARDLY_COMING - lanes_off) / (_HARDLY_COMING - _SURELY_COMING), 0.0, 1.0)
        heeded = jnp.where(jnp.abs(across) < self.in_the_way, ahead_by > 0, willing * coming * (ahead_by > _NOSE))
        return heeded * self.weight * jnp.exp(self.weight_spread * weight_deviation)

    def shortfalls(self, state: Array, car: Any, own: Array) -> Array:
        """By how much each car is nearer than this driver would have it, if it is ahead."""
        time_gap = self.time_gap * jnp.exp(self.time_gap_spread * own[2])
        return self.spacing + time_gap * state[:, 3] - (state[:, 1] - state[car, 1])


@dataclass(frozen=True)
class _QueueCost:
    car: int

    def __call__(
        self, usual: CostTerms, queueing: Queueing, state: Array, controls: Array, own: Array, *, parameters: Array
    ) -> Array:
        costs = stage_costs(usual, self.car, state, controls, parameters[:, 0])
        weights = queueing.gap_weights(state, self.car, own, parameters[:, 0])
        gaps = weights * jnp.maximum(queueing.shortfalls(state, self.car, own), 0.0) ** 2
        return sum(costs.values(), gaps.sum())


def ramp_game(scenario: Scenario) -> Game:
    return _with_queueing(driving_game(scenario, scenario.cars), Queueing.of(scenario))


@lru_cache(maxsize=64)
def _with_queueing(plain: Game, queueing: Queueing) -> Game:
    usual = cost_terms_of(plain)._replace(gap=None)
    costs = [Partial(_QueueCost(car), usual, queueing) for car in range(plain.players)]
    return replace(plain, costs=costs, parameter_shape=(4,))
