"""The environments as pure JAX functions."""

from typing import Any

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..games.jax_internals import refuse_if_forked
from ..games.newton import SKIP
from ..games.preparation import problem_of
from ..planners.driving.scenario import ScenarioError
from ..planners.loop import imagine, read_plans
from . import transition
from .task import Task
from .transition import Result, State, StepReport

_reset, _step = jax.jit(transition.reset), jax.jit(transition.step)


class JaxEnv:
    """`reset` and `step` work under `jit`, `vmap` and `scan`, in JAX's current precision. Neither resets by itself.

    Observations, rewards and `info` are those of the Gymnasium environment, less the string `outcome`.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._problem = task, problem_of(task.game, traced=True)

    def _replanned(self, state: State, report: StepReport) -> tuple[State, Result]:
        modes, due = self._task.rules.modes, state.step % self._task.replan_every == 0
        fresh = imagine(
            self._problem, state.cars, state.parameters, jnp.where(due, modes, SKIP), self._task.rules.planner
        )
        packed = fresh if state.plans is None else jnp.where(due, fresh, state.plans)
        plans, (result,) = read_plans(self._problem.layout, packed, modes), report.results
        info = result.info | {"plans": plans.states, "status": plans.status}
        return state._replace(plans=packed), result._replace(info=info)

    def reset(self, key: Array) -> tuple[State, Array, dict[str, Any]]:
        """Returns (state, observation, info)."""
        refuse_if_forked()
        state, result = self._replanned(*_reset(self._task, key))
        return state, result.observation, result.info

    def step(self, state: State, action: Any) -> tuple[State, Array, Array, Array, Array, dict[str, Any]]:
        """Returns (state, observation, reward, terminated, truncated, info)."""
        refuse_if_forked()
        action = jnp.asarray(action, float)
        if action.shape != (2,):
            raise ValueError(f"an action must have shape (2,), not {action.shape}")
        actions = jnp.where(np.isin(range(self._task.cars), self._task.agents)[:, None], action[None], 0.0)
        state, result = self._replanned(*_step(self._problem, self._task, state, actions))
        return state, *result


def jax_env(env_id: str = "LaneChangeL2Drive-v0", **settings: Any) -> JaxEnv:
    """The pure functions behind an environment id. `settings` are as for `gym.make`."""
    ours = {name: spec for name, spec in gym.registry.items() if str(spec.entry_point).startswith(f"{__package__}.")}
    if env_id not in ours:
        raise ScenarioError(f"env_id must be one of {', '.join(ours)}; not {env_id!r}")
    env_class: Any = gym.envs.registration.load_env_creator(str(ours[env_id].entry_point))
    return JaxEnv(env_class(**settings).task)
