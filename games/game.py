"""What a dynamic game is.

N players act for `horizon - 1` steps from a given state. Player i picks its own controls to minimise

    sum over steps of costs[i](state, controls, parameters[i])  +  terminal_costs[i](last state, parameters[i])

subject to the dynamics, the bounds, its private constraints and the shared ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .kernel import inline_device
from .problem import Functions, Layout, Problem, build_problem

Bounds = tuple[ArrayLike, ArrayLike]
Function = Callable[..., Any]


@dataclass(frozen=True)
class Constraint:
    """`function(state, controls) >= 0`, or `== 0` with `equality`; it returns a number or an array.

    It binds only `player`, or, by default, all players with one shared multiplier. `steps` limits it to
    some steps (-1 is the last).
    """

    function: Function
    player: int | None = None
    equality: bool = False
    steps: Sequence[int] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Game:
    """A dynamic game, written as plain JAX functions.

    Attributes:
        dynamics: One `f(own_state, own_control) -> next own_state` for each player, and the state has shape
            (N, state_size); or a single `f(state, controls) -> next state`, and it has shape (state_size,).
        costs: One `f(state, controls, own_parameters) -> number` for each player. Controls have shape
            (N, control_size).
        horizon: The number of states in a plan, the given one included.
        parameter_shape: The shape of one player's parameters.
        terminal_costs: One `f(state, own_parameters)` for each player; by default its cost at zero controls.
        state_bounds, control_bounds: (lower, upper), broadcast to the state's or the controls' shape.
        penalty: The largest multiplier of a constraint or state bound. One that would need more is relaxed.

    Constants bound with `jax.tree_util.Partial` are passed as data, so changing them compiles nothing.
    """

    dynamics: Function | Sequence[Function]
    costs: Sequence[Function]
    horizon: int
    state_size: int
    control_size: int
    parameter_shape: tuple[int, ...] = ()
    terminal_costs: Sequence[Function] | None = None
    state_bounds: Bounds = (-math.inf, math.inf)
    control_bounds: Bounds = (-math.inf, math.inf)
    constraints: Sequence[Constraint] = ()
    penalty: float = 1e3

    def __post_init__(self) -> None:
        checks.check_definition(self)

    @property
    def players(self) -> int:
        return len(self.costs)

    @property
    def state_shape(self) -> tuple[int, ...]:
        return (self.state_size,) if callable(self.dynamics) else (self.players, self.state_size)

    @property
    def control_shape(self) -> tuple[int, int]:
        return (self.players, self.control_size)

    @cached_property
    def _problem(self) -> Problem:
        """The form that the solver takes. Built at first use, so that making a game starts no JAX backend."""
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            sizes = checks.constraint_sizes(self)
            layout = Layout(
                players=self.players,
                horizon=self.horizon,
                state_shape=self.state_shape,
                control_size=self.control_size,
                parameter_shape=tuple(self.parameter_shape),
                constraint_sizes=sizes,
                constraint_players=tuple(constraint.player for constraint in self.constraints),
            )
            functions = Functions(
                dynamics=_as_data([self.dynamics] if callable(self.dynamics) else self.dynamics),
                costs=_as_data(self.costs),
                terminal_costs=_as_data(self.terminal_costs or ()),
                constraints=_as_data([constraint.function for constraint in self.constraints]),
            )
            applies = np.zeros((self.horizon, len(sizes)), bool)
            for index, constraint in enumerate(self.constraints):
                applies[slice(None) if constraint.steps is None else list(constraint.steps), index] = True
            lower, upper = (
                np.concatenate(
                    [
                        np.broadcast_to(self.control_bounds[side], self.control_shape).ravel(),
                        np.broadcast_to(self.state_bounds[side], self.state_shape).ravel(),
                    ]
                )
                for side in (0, 1)
            )
            return build_problem(
                layout,
                functions,
                lower=lower,
                upper=upper,
                applies=np.repeat(applies, sizes, axis=1),
                equality=np.repeat([constraint.equality for constraint in self.constraints], sizes),
                penalty=self.penalty,
            )

    @cached_property
    def _inline_problem(self) -> Problem:
        with jax.enable_x64(True), jax.core.eval_context():
            return jax.device_put(jax.device_get(self._problem), inline_device())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.endswith("_problem")}


def problem_of(game: Game, *, traced: bool = False) -> Problem:
    """`traced` is for use among the user's own JAX arrays; otherwise calls take and give NumPy's."""
    return game._problem if traced else game._inline_problem


def _as_data(functions: Sequence[Function]) -> tuple[jax.tree_util.Partial, ...]:
    return tuple(f if isinstance(f, jax.tree_util.Partial) else jax.tree_util.Partial(f) for f in functions)
