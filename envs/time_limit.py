"""The time limit, as Gymnasium's wrappers and specs expect to find it."""

from dataclasses import replace
from typing import Any, SupportsFloat, cast

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec


class ScenarioTimeLimit(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """`gym.make` adds this. The limit is `max_episode_steps` if that was given, and otherwise the scenario's `steps`.

    A limit registered with the id would cut every longer scenario short. If `steps` is given too, the lower holds.
    """

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._base_env = cast(Any, env.unwrapped)
        settings = env.spec.kwargs if env.spec else {}
        limits = [env.spec.max_episode_steps if env.spec else None, settings.get("steps")]
        self._limit = min(filter(None, limits), default=self._base_env.scenario.steps)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        spec = super().spec
        return spec and replace(spec, max_episode_steps=self._limit)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, _, info = self.env.step(action)
        return (
            observation,
            reward,
            terminated,
            self._base_env.steps_taken >= self._limit or self._base_env.cut_short,
            info,
        )
