"""The environments as pure JAX functions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..games.jax_internals import refuse_if_forked
from ..games.preparation import problem_of
from ..planners.driving import lane_change_game
from ..planners.scenario import ScenarioError
from . import core
from .gym_envs import LaneChangeDriveEnv, LaneChangeEnv
from .tasks import result_for
from .world import Setup

_KINDS = {"LaneChangeL2-v0": LaneChangeEnv, "LaneChangeL2Drive-v0": LaneChangeDriveEnv}


class JaxEnv:
    """`reset` and `step` work under `jit`, `vmap` and `scan`, in JAX's current precision. Neither resets by itself.

    Observations, rewards and `info` are those of the Gymnasium environment, less the string `outcome`.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self._car = setup, setup.scenario.merging_car
        self._problem = problem_of(lane_change_game(setup.scenario), traced=True)

    def reset(self, key: Array) -> tuple[core.State, Array, dict[str, Any]]:
        """Returns (state, observation, info)."""
        refuse_if_forked()
        state, report = core.reset(self._problem, self._setup.world, key)
        result = result_for(self._setup, self._car, state, report)
        return state, result.observation, result.info

    def step(self, state: core.State, action: Any) -> tuple[core.State, Array, Array, Array, Array, dict[str, Any]]:
        """Returns (state, observation, reward, terminated, truncated, info)."""
        refuse_if_forked()
        action = jnp.asarray(action, float)
        if action.shape != (2,):
            raise ValueError(f"an action must have shape (2,), not {action.shape}")
        actions = jnp.where((np.arange(len(state.cars)) == self._car)[:, None], action[None], 0.0)
        state, report = core.step(self._problem, self._setup.world, state, actions)
        return state, *result_for(self._setup, self._car, state, report)


def jax_env(env_id: str = "LaneChangeL2Drive-v0", **settings: Any) -> JaxEnv:
    """The pure functions behind an environment id. `settings` are as for `gym.make`."""
    if env_id not in _KINDS:
        raise ScenarioError(f"env_id must be {' or '.join(_KINDS)}, not {env_id!r}")
    return JaxEnv(_KINDS[env_id](**settings)._stage.defaults)
