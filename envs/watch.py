"""The task of `LaneChangeL2-v0`: every car plans, and an action only nudges the merging car."""

from typing import Any

import numpy as np
from jax import Array

from .task import Events, Task, task_class


@task_class
class WatchTask(Task):
    def controls(self, cars: Array, planned: Array, actions: Array) -> Array:
        return planned + actions

    def observation(self, seen: Array, targets: Array, car: int) -> Array:
        return seen[:, :2]

    def observation_bounds(self) -> np.ndarray:
        return np.tile(self.observed_bounds[:, None, :2], (1, self.cars, 1))

    def positions_in(self, observation: Any) -> np.ndarray:
        return observation

    def reward_terms(self, events: Events, car: int) -> dict[str, Array]:
        return {name: -cost[car] for name, cost in events.costs.items()}
