"""The PettingZoo environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from ..planners.driving.presets import ScenarioLike
from ..planners.driving.scenario import ScenarioError
from .drive import DriveTask, drive_task
from .episode import EpisodeRunner, checked_action
from .transition import Result
from .view.display import RENDER_MODES, Display

try:
    from pettingzoo import ParallelEnv
except ImportError:
    ParallelEnv = object  # type: ignore[assignment,misc]


class ParallelRoadEnv(ParallelEnv):
    """Agent `car_i` sees, acts and earns as in `LaneChangeL2Drive-v0`. One agent's crash ends the episode for all."""

    metadata = {"name": "lane_change_l2_v0", "render_modes": RENDER_MODES, "render_fps": 10}  # noqa: RUF012

    def __init__(self, task: DriveTask, render_mode: str | None) -> None:
        self.render_mode = render_mode
        self._episode = EpisodeRunner(task)
        self._display = Display(render_mode)
        self.metadata = self.metadata | {"render_fps": 1 / task.scenario.dt}
        self._cars = {f"car_{car}": car for car in task.agents}
        self._random = np.random.default_rng()
        self.possible_agents = list(self._cars)
        self.agents: list[str] = []
        low, high = task.observation_bounds()
        self.observation_spaces = {agent: gym.spaces.Box(low, high) for agent in self._cars}
        self.action_spaces = {agent: gym.spaces.Box(-1.0, 1.0, (2,), np.float32) for agent in self._cars}
        self.state_space = gym.spaces.Box(-np.inf, np.inf, (task.cars * (4 + task.cars),), np.float64)

    def observation_space(self, agent: str) -> gym.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict, dict]:
        if seed is not None:
            self._random = np.random.default_rng(seed)
        # PettingZoo's own API test passes {"options": 1}.
        options = {name: value for name, value in (options or {}).items() if name != "options"}
        results = self._by_agent(self._episode.reset(self._random, options))
        self.agents = list(self._cars)
        return results.observation, results.info

    def step(self, actions: dict[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        if not self.agents:
            raise gym.error.ResetNeeded("call reset() first")
        if set(actions) != set(self.agents):
            raise ValueError(f"actions must have one entry for each of {self.agents}, not {list(actions)}")
        joint = np.zeros((self._episode.task.cars, 2))
        for agent, car in self._cars.items():
            joint[car] = checked_action(actions[agent], f"{agent}'s action")
        results = self._by_agent(self._episode.step(joint))
        if any(results.terminated.values()) or any(results.truncated.values()):
            self.agents = []
        return tuple(results)

    def _by_agent(self, results: list[Result]) -> Any:
        self._display.record(self._episode)
        if self._display.closed_by_user:
            results = [result._replace(truncated=True) for result in results]
        by_field = zip(*results, strict=True)
        return Result(*(dict(zip(self._cars, values, strict=True)) for values in by_field))

    def state(self) -> np.ndarray:
        """The true states and beliefs, flattened, for a centralised critic."""
        state = self._episode.now.state
        return np.append(state.cars, state.beliefs)

    def render(self) -> np.ndarray | None:
        return self._display.render(self._episode)

    def close(self) -> None:
        self._display.close()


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
    task = drive_task(scenario, **settings)
    everyone = range(task.cars)
    chosen = everyone if controlled is None else controlled
    if not hasattr(chosen, "__len__") or not len(chosen) or not set(chosen) <= set(everyone):
        raise ScenarioError(f"controlled must list some of cars 0 to {everyone[-1]}, not {controlled!r}")
    return ParallelRoadEnv(task.driven_from_outside(tuple(sorted(set(map(int, chosen))))), render_mode)
