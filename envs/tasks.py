"""What one car's policy sees and earns. These functions take NumPy and JAX arrays alike."""

from typing import Any, NamedTuple

import numpy as np

from ..planners.outcome import DEADLOCKED, MERGED
from .core import Report, State
from .world import Setup

# Staying on the road earns more than any sane driving costs, so ending an episode early never pays.
ALIVE_REWARD = 1.0
COST_SCALE = 0.1
CRASH_PENALTY = 20.0


class Result(NamedTuple):
    observation: Any
    reward: Any
    terminated: Any
    truncated: Any
    info: dict[str, Any]


def _seats(cars: int, car: int) -> np.ndarray:
    return np.array([car, *(other for other in range(cars) if other != car)])


def observation_bounds(setup: Setup) -> np.ndarray:
    cars, bounds = setup.scenario.cars, setup.sight_bounds
    if not setup.outsiders:
        return np.tile(bounds[:, None, :2], (1, cars, 1))
    relative = bounds.copy()
    relative[:, 1] -= bounds[::-1, 1]
    return np.hstack([bounds, *[relative] * (cars - 1), bounds[:, :1]]).astype(np.float32)


def positions_in(setup: Setup, car: int, observation: Any) -> np.ndarray:
    """(N, 2): the noisy positions that an observation holds, in the cars' order."""
    if not setup.outsiders:
        return observation
    seen = np.array(observation, float)[:-1].reshape(-1, 4)[:, :2]
    seen[1:, 1] += seen[0, 1]
    return seen[np.argsort(_seats(len(seen), car))]


def result_for(setup: Setup, car: int, state: State, report: Report) -> Result:
    terms = {name: -cost[car] for name, cost in state.costs.items()}
    outcome, crashes = state.progress.outcome[car], state.contact | report.off_road
    observation, terminated = report.sights[:, :2], state.step < 0
    if setup.outsiders:
        arrays = report.sights.__array_namespace__()
        seats = report.sights[_seats(len(crashes), car)]
        is_relative = (np.arange(len(seats)) > 0)[:, None] & (np.arange(4) == 1)[None]
        target = state.beliefs[car, car : car + 1].clip(*setup.sight_bounds[:, 0].tolist())
        observation = arrays.concatenate([(seats - is_relative * seats[0, 1]).ravel(), target]).astype(np.float32)
        terminated = crashes[np.array(setup.outsiders)].any()
        stepped = state.step > 0
        terms = {name: COST_SCALE * term for name, term in terms.items()} | {
            "buffer": -report.violation[car] * stepped,
            "alive": ALIVE_REWARD * (stepped & ~crashes[car]),
            "crash": -CRASH_PENALTY * crashes[car],
        }
    info = {
        "state": state.cars,
        "beliefs": state.beliefs,
        "controls": state.controls,
        "plans": report.plans,
        "status": report.status,
        "buffer_violation": report.violation.max(),
        "merged": outcome == MERGED,
        "deadlocked": outcome == DEADLOCKED,
        "merge_step": state.progress.merge_step[car],
        "contact": state.contact[car],
        "off_road": report.off_road[car],
        "reward_terms": terms,
    }
    return Result(observation, sum(terms.values()), terminated, state.step >= setup.scenario.steps, info)
