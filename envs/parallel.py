"""The PettingZoo environment."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from ..planners.presets import ScenarioLike
from ..planners.scenario import ScenarioError
from .stage import RENDER_MODES, Stage, checked_action
from .tasks import Result, observation_bounds
from .world import Setup, random_setup

try:
    from pettingzoo import ParallelEnv
except ImportError:
    ParallelEnv = object  # type: ignore[assignment,misc]


class ParallelRoadEnv(ParallelEnv):
    """Agent `car_i` sees, acts and earns as in `LaneChangeL2Drive-v0`. One agent's crash ends the episode for all."""

    metadata = {"name": "lane_change_l2_v0", "render_modes": RENDER_MODES, "render_fps": 10}  # noqa: RUF012

    def __init__(self, setup: Setup, render_mode: str | None) -> None:
        self._stage, self.render_mode = Stage(setup, render_mode), render_mode
        self.metadata = self.metadata | {"render_fps": 1 / setup.scenario.dt}
        self._cars = {f"car_{car}": car for car in setup.outsiders}
        self._random = np.random.default_rng()
        self.possible_agents = list(self._cars)
        self.agents: list[str] = []
        low, high = observation_bounds(setup)
        self.observation_spaces = {agent: gym.spaces.Box(low, high) for agent in self._cars}
        self.action_spaces = {agent: gym.spaces.Box(-1.0, 1.0, (2,), np.float32) for agent in self._cars}
        self.state_space = gym.spaces.Box(
            -np.inf, np.inf, (setup.scenario.cars * (4 + setup.scenario.cars),), np.float64
        )

    def observation_space(self, agent: str) -> gym.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        if seed is not None:
            self._random = np.random.default_rng(seed)
        # PettingZoo's own API test passes {"options": 1}.
        self._stage.reset(self._random, {name: value for name, value in (options or {}).items() if name != "options"})
        self.agents = list(self._cars)
        results = self._results()
        return results.observation, results.info

    def step(self, actions: dict[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        if not self.agents:
            raise gym.error.ResetNeeded("call reset() first")
        if set(actions) != set(self.agents):
            raise ValueError(f"actions must have one entry for each of {self.agents}, not {list(actions)}")
        joint = np.zeros((self._stage.setup.scenario.cars, 2))
        for agent, car in self._cars.items():
            joint[car] = checked_action(actions[agent], f"{agent}'s action")
        self._stage.step(joint)
        results = self._results()
        if any(results.terminated.values()) or any(results.truncated.values()):
            self.agents = []
        return tuple(results)

    def _results(self) -> Any:
        if self.render_mode == "human":
            self.render()
        by_field = zip(*map(self._stage.result, self._cars.values()), strict=True)
        return Result(*(dict(zip(self._cars, values, strict=True)) for values in by_field))

    def state(self) -> np.ndarray:
        """The true states and beliefs, flattened, for a centralised critic."""
        state = self._stage.now[0]
        return np.append(state.cars, state.beliefs)

    def render(self) -> np.ndarray | None:
        return self._stage.render()

    def close(self) -> None:
        self._stage.close()


def parallel_env(
    scenario: ScenarioLike = None,
    *,
    controlled: Sequence[int] | None = None,
    render_mode: str | None = None,
    **settings: Any,
) -> ParallelRoadEnv:
    """A PettingZoo parallel environment. The `controlled` cars, by default all, are driven from outside.

    The other settings are those of `LaneChangeL2Drive-v0`.
    """
    if ParallelEnv is object:
        raise ImportError("parallel_env needs PettingZoo: pip install pettingzoo")
    setup = random_setup(scenario, **settings)
    everyone = range(setup.scenario.cars)
    chosen = everyone if controlled is None else controlled
    if not hasattr(chosen, "__len__") or not len(chosen) or not set(chosen) <= set(everyone):
        raise ScenarioError(f"controlled must list some of cars 0 to {everyone[-1]}, not {controlled!r}")
    return ParallelRoadEnv(replace(setup, outsiders=tuple(sorted(set(map(int, chosen))))), render_mode)
