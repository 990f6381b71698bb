"""Level-2 play: each player solves the game that it believes in and applies only its own controls.

The environments, the observers and the forecasts all rest on these functions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..games.problem import Layout, Problem, next_state
from ..games.sensitivity import SKIP, solve_packed, unpack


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
        return solve_packed(0.0, problem, jnp.concatenate([state.ravel(), player[0].ravel()]), player[1])

    return jax.lax.map(solve, (beliefs, modes))


def read_plans(layout: Layout, packed: Any, modes: Any) -> Plans:
    """For NumPy and JAX arrays alike."""
    states, controls, report = unpack(layout, packed)
    return Plans(states, controls, report[:, 0].astype(np.int32) * (modes != SKIP))


@jax.jit
def roll_out(problem: Problem, state: Array, controls: Array) -> Array:
    """The states after each step's controls."""
    functions = problem.unpack().functions

    def step(state: Array, control: Array) -> tuple[Array, Array]:
        following = next_state(problem.layout, functions, jnp.concatenate([control.ravel(), state.ravel()]))
        return (following.reshape(state.shape),) * 2

    return jax.lax.scan(step, state, controls)[1]
