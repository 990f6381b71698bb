"""`solve`, and what it returns."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .checks import GameError, check_finite_start, finite_array
from .game import Game, problem_of
from .problem import Problem
from .sensitivity import COOPERATIVE, NEAREST, Status, solve_packed, unpack

Selection = Literal["nearest", "cooperative"]
_MODES = {"nearest": NEAREST, "cooperative": COOPERATIVE}
_CHUNK = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equilibrium:
    """A solve's result. A batch adds leading axes to every field.

    Attributes:
        states: (horizon, *state shape); the first is the given one.
        controls: (horizon - 1, players, control size).
        status: A `Status`; in a batch or under a JAX transformation, an array of its values.
        residual: The 2-norm of the KKT conditions' residual.
        iterations: Newton steps taken.
    """

    states: Any
    controls: Any
    status: Any
    residual: Any
    iterations: Any

    @property
    def converged(self) -> Any:
        """Whether this is a local Nash equilibrium that meets every constraint."""
        return self.status == Status.CONVERGED.value


def mode_of(selection: str) -> int:
    if selection not in _MODES:
        raise GameError(f"selection must be 'nearest' or 'cooperative', not {selection!r}")
    return _MODES[selection]


def solve(
    game: Game, initial_state: ArrayLike, parameters: ArrayLike, *, selection: Selection = "nearest"
) -> Equilibrium:
    """The game's local Nash equilibrium, found in float64 from the coasting rollout.

    It works under `jit`, `vmap`, and forward and reverse differentiation; a failed solve's derivatives are NaN.
    Plain arrays with leading batch axes are solved on all cores.

    Args:
        initial_state: Shape `game.state_shape`.
        parameters: Shape `(players, *game.parameter_shape)`; in the lane change, each car's target offset.
        selection: Which of several equilibria. "nearest" is the one nearest to coasting, deadlocks included;
            "cooperative" is one that the players could not improve on even by moving together.
    """
    mode = mode_of(selection)
    shapes = game.state_shape, (game.players, *game.parameter_shape)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((initial_state, parameters))):
        return _solve_traced(problem_of(game, traced=True), shapes, initial_state, parameters, mode)
    problem = problem_of(game)
    state = finite_array("initial_state", initial_state, shapes[0], batch=True)
    values = finite_array("parameters", parameters, shapes[1], batch=True)
    if state.shape != shapes[0] or values.shape != shapes[1]:
        return _result(problem, _solve_batch(problem, shapes, state, values, mode))
    with jax.enable_x64(True), jax.core.eval_context():
        packed = np.array(_one(problem, np.concatenate([state.ravel(), values.ravel(), [mode]])))
        states, controls, (status, residual, iterations) = unpack(problem.layout, packed)
        if status == Status.FAILED.value:
            check_finite_start(game, state, values)
    return Equilibrium(states, controls, Status(int(status)), float(residual), int(iterations))


def _result(problem: Problem, packed: Any) -> Equilibrium:
    states, controls, report = unpack(problem.layout, packed)
    return Equilibrium(states, controls, report[..., 0].astype("int32"), report[..., 1], report[..., 2].astype("int32"))


def _solve_traced(problem: Problem, shapes: Any, initial_state: Any, parameters: Any, mode: int) -> Equilibrium:
    arrays = jnp.asarray(initial_state, float), jnp.asarray(parameters, float)
    for name, array, shape in zip(("initial_state", "parameters"), arrays, shapes, strict=True):
        if array.shape != shape:
            raise GameError(f"{name} must have shape {shape}, not {array.shape}; use jax.vmap for a batch")
    return _result(problem, _traced(problem, jnp.concatenate([array.ravel() for array in arrays]), mode))


@partial(jax.jit, static_argnums=2)
def _traced(problem: Problem, inputs: Array, mode: int) -> Array:
    return solve_packed(np.nan, problem, inputs, jnp.int32(mode))


@jax.jit
def _one(problem: Problem, inputs: Array) -> Array:
    return solve_packed(np.nan, problem, inputs[:-1], inputs[-1].astype("int32"))


@jax.jit
def _chunk(problem: Problem, inputs: Array) -> Array:
    return jax.lax.map(partial(_one, problem), inputs)


def _solve_batch(problem: Problem, shapes: Any, state: np.ndarray, values: np.ndarray, mode: int) -> np.ndarray:
    leads = state.shape[: -len(shapes[0])], values.shape[: -len(shapes[1])]
    try:
        lead = np.broadcast_shapes(*leads)
    except ValueError:
        raise GameError(f"the batch axes of initial_state and parameters differ: {leads[0]} and {leads[1]}") from None
    count = int(np.prod(lead))
    if count == 0:
        raise GameError("the batch is empty")
    columns = [
        np.broadcast_to(a, lead + shape).reshape(count, -1) for a, shape in zip((state, values), shapes, strict=True)
    ]
    # Chunks of one size compile once. The padding's mode is zero, which skips the solve.
    inputs = np.pad(np.hstack([*columns, np.full((count, 1), mode)]), ((0, -count % _CHUNK), (0, 0)))

    def run(chunk: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(_chunk(problem, chunk))

    first, *rest = np.split(inputs, len(inputs) // _CHUNK)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = [pool.submit(run, first).result(), *pool.map(run, rest)]
    return np.concatenate(results)[:count].reshape(*lead, -1)
