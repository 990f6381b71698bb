"""Level-2 play: each player solves the game that it believes in and applies only its own controls.

The environments, the observers and the forecasts all rest on these functions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..games.problem import Layout, Problem
from ..games.sensitivity import SKIP, solve_packed, unpack_plan
from ..games.stages import Stages


class Plans(NamedTuple):
    """The first axis is the player who imagines the plan."""

    states: Any
    controls: Any
    status: Any

    @property
    def own_controls(self) -> Any:
        """(steps, N, control size): what each player means to do itself."""
        return self.controls.diagonal(axis1=0, axis2=2).swapaxes(1, 2)


@jax.jit
def imagine(problem: Problem, state: Array, beliefs: Array, modes: Array) -> Array:
    """Each player's equilibrium, packed. A player whose mode is `SKIP` imagines everyone coasting."""

    def solve(player: tuple[Array, Array]) -> Array:
        return solve_packed(problem, jnp.concatenate([state.ravel(), player[0].ravel()]), player[1], None)

    return jax.lax.map(solve, (beliefs, modes))


def read_plans(layout: Layout, packed: Any, modes: Any) -> Plans:
    """For NumPy and JAX arrays alike."""
    states, controls, report = unpack_plan(layout, packed)
    return Plans(states, controls, report[:, 0].astype(np.int32) * (modes != SKIP))


def true_parameters(beliefs: Any) -> Any:
    """Each player's own row of its beliefs, flattened. For NumPy and JAX arrays alike."""
    players = np.arange(len(beliefs))
    return beliefs[players, players].ravel()


def roll_out(problem: Problem, state: Array, controls: Array, parameters: Array) -> Array:
    """The states after each step's controls, under the dynamics with these flat parameters."""
    stages = Stages.of(problem, parameters)

    def advance(state: Array, inputs: tuple[Array, Any]) -> tuple[Array, Array]:
        control, step = inputs
        following = stages.dynamics(jnp.concatenate([control.ravel(), state.ravel()]), step).reshape(state.shape)
        return following, following

    return jax.lax.scan(advance, state, (controls, np.arange(len(controls), dtype=np.int32)))[1]
