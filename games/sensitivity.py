"""The solver as a JAX function: compiled once, batched, and differentiated by the implicit function theorem.

Inputs travel as one vector, `[initial state, parameters]`, and results as another, `[stages, report]`, because a
call from Python pays for each array.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .checks import GameError
from .kernel import at_step, one_kernel, sum_of_squares
from .mcp import Anchor, Conditions, Point
from .newton import find_equilibrium
from .problem import Layout, Problem
from .riccati import newton_step

REPORT = 3  # status, residual, iterations
SKIP, NEAREST, COOPERATIVE = 0, 1, 2
_VIOLATION = 1e-6


class Status(IntEnum):
    """How a solve ended, from best to worst."""

    CONVERGED = 0
    RELAXED = 1
    FAILED = 2

    def __str__(self) -> str:
        return self.name.lower()

    @property
    def message(self) -> str:
        return (
            "Found a local Nash equilibrium that meets every constraint.",
            "Some constraint could not be met, so this equilibrium violates it as little as the penalty allows. "
            "Check the initial state, or raise the game's penalty.",
            "Found no equilibrium; the plan is the last sound iterate. Check that each cost is bounded below "
            "and smooth, and that states and controls are of similar size.",
        )[self]


def _conditions(problem: Problem, inputs: Array) -> Conditions:
    layout = problem.layout
    return Conditions(problem, inputs[layout.states :].reshape(layout.players, *layout.parameter_shape))


def _jacobian(problem: Problem, inputs: Array, point: Point) -> Array:
    """Of the stages by the inputs. One factorisation serves every column."""
    layout, conditions, anchor = problem.layout, _conditions(problem, inputs), Anchor(point)
    _, by_parameter = jax.vmap(
        lambda push: jax.jvp(
            lambda inputs: _conditions(problem, inputs).residual(point, anchor, exact=True), (inputs,), (push,)
        ),
        out_axes=(None, -1),
    )(np.eye(len(inputs)))
    system = conditions.linearise(point, anchor, exact=True)
    return newton_step(conditions, system, by_parameter, jnp.asarray(np.eye(layout.states, len(inputs)))).z


def _solve(problem: Problem, inputs: Array, mode: Array, *, derivative: bool) -> tuple[Array, ...]:
    layout, conditions = problem.layout, _conditions(problem, inputs)
    found = find_equilibrium(conditions, inputs[: layout.states], mode == COOPERATIVE, mode != SKIP)
    point = found.point

    def excess(row: Array, live: Array, floor: Array) -> Array:
        return jnp.where(live > 0, jnp.maximum(jnp.where(floor < 0, jnp.abs(row), -row) - _VIOLATION, 0.0), 0.0)

    rows = conditions.rows(point, Anchor(point))
    violated = sum_of_squares(jax.tree.map(excess, rows, conditions.model.live, conditions.model.floor)) > 0
    # A cost can be NaN where its gradient, which is all that Newton sees, is not.
    costs = [jax.vmap(partial(conditions.cost, i))(point.z, conditions.last) for i in range(layout.players)]
    sound = found.is_nash & jnp.isfinite(sum_of_squares(costs))
    status = jnp.where(sound, jnp.where(violated, Status.RELAXED, Status.CONVERGED), Status.FAILED)
    report = jnp.stack([status.astype(float), found.residual, found.iterations.astype(float)])
    packed = jnp.concatenate([point.z.ravel(), report])
    if not derivative:
        return (packed,)
    jacobian = jnp.where(sound, _jacobian(problem, inputs, point), 0.0).reshape(-1, len(inputs))
    return packed, jnp.pad(jacobian, ((0, REPORT), (0, 0)))


def _compiled(derivative: bool) -> Callable[..., tuple[Array, ...]]:
    """A batch runs one game after another: in lockstep each would wait for the slowest."""
    single = jax.jit(partial(_solve, derivative=derivative))

    @jax.custom_batching.custom_vmap
    def run(problem: Problem, inputs: Array, mode: Array) -> tuple[Array, ...]:
        with jax.enable_x64(True):
            # XLA aborts if a large constant is a kernel's argument, as a game's numbers are under the user's jit.
            varying = Problem(jnp.where(jnp.isnan(inputs[0]), 0.0, problem.numbers), problem.structure)
            results = one_kernel(single, varying, inputs.astype(float), mode)
            return tuple(result.astype(inputs.dtype) for result in results)

    @run.def_vmap
    def batch(size: int, batched: Any, *arguments: Any) -> Any:
        def member(index: Array) -> tuple[Array, ...]:
            return run(*jax.tree.map(lambda a, varies: at_step(a, index) if varies else a, list(arguments), batched))

        with jax.enable_x64(True):
            return jax.lax.map(member, jnp.arange(size)), (True,) * (1 + derivative)

    return run


_value, _value_and_jacobian = _compiled(False), _compiled(True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_packed(if_failed: float, problem: Problem, inputs: Array, mode: Array) -> Array:
    """`if_failed` is the derivative of a failed solve."""
    return _value(problem, inputs, mode)[0]


@partial(solve_packed.defjvp, symbolic_zeros=True)
def _solve_jvp(if_failed: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    if not isinstance(tangents[0].numbers, SymbolicZero):
        raise GameError("an equilibrium is differentiable by its parameters and initial state, not by constants")
    packed, jacobian = _once_differentiable(*primals)
    jacobian = jnp.where(packed[-REPORT] == Status.FAILED.value, if_failed, jacobian)
    return packed, jacobian @ tangents[1]


@jax.custom_jvp
def _once_differentiable(problem: Problem, inputs: Array, mode: Array) -> tuple[Array, ...]:
    return _value_and_jacobian(problem, inputs, mode)


@_once_differentiable.defjvp
def _refuse_second_derivatives(primals: Any, tangents: Any) -> Any:
    raise GameError("an equilibrium has first derivatives only; use Gauss-Newton or finite differences for more")


def unpack(layout: Layout, packed: Any) -> tuple[Any, Any, Any]:
    """(states, controls, report) of one result or of many."""
    stages = packed[..., :-REPORT].reshape(*packed.shape[:-1], layout.horizon, layout.variables)
    states, controls = layout.split(stages)
    return states, controls[..., :-1, :, :], packed[..., -REPORT:]
