"""Checks of a game's definition and inputs, with errors that name the player and the function."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

if TYPE_CHECKING:
    from .game import Game


class GameError(ValueError):
    """A game's definition, or an input to it, is wrong."""


class _Call(NamedTuple):
    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    shape: tuple[int, ...] | None


def check_definition(game: Game) -> None:
    if callable(game.costs) or len(game.costs) < 1:
        raise GameError("costs must be a list with one function for each player")
    for name, least in (("horizon", 2), ("state_size", 1), ("control_size", 1)):
        value = getattr(game, name)
        if not isinstance(value, int | np.integer) or value < least:
            raise GameError(f"{name} must be a whole number from {least} up, not {value!r}")
    if not isinstance(game.parameter_shape, tuple | list):
        raise GameError(f"parameter_shape must be a tuple such as () or (3,), not {game.parameter_shape!r}")
    if not callable(game.dynamics) and len(game.dynamics) != game.players:
        raise GameError(f"there are {game.players} costs but {len(game.dynamics)} dynamics")
    if game.terminal_costs is not None and len(game.terminal_costs) != game.players:
        raise GameError(f"there are {game.players} costs but {len(game.terminal_costs)} terminal_costs")
    if not 0 < game.penalty < math.inf:
        raise GameError(f"penalty must be positive and finite, not {game.penalty!r}")
    _check_bounds("state_bounds", game.state_bounds, game.state_shape)
    _check_bounds("control_bounds", game.control_bounds, game.control_shape)
    for index, constraint in enumerate(game.constraints):
        if not hasattr(constraint, "function"):
            raise GameError(f"constraint {index} must be wrapped as level2.Constraint(function)")
        if constraint.player is not None and constraint.player not in range(game.players):
            raise GameError(f"constraint {index} names player {constraint.player}, of {game.players} players")
        if constraint.steps is not None and not set(constraint.steps) <= {*range(-game.horizon, game.horizon)}:
            raise GameError(f"constraint {index} names a step outside the horizon of {game.horizon}")


def _check_bounds(name: str, bounds: Any, shape: tuple[int, ...]) -> None:
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, float), shape) for side in bounds)
    except (TypeError, ValueError):
        raise GameError(f"{name} must be (lower, upper), each broadcastable to shape {shape}") from None
    if not np.all(lower < upper):
        raise GameError(f"{name}: every lower bound must be below its upper bound")


def _calls(game: Game, state: Any, controls: Any, parameters: Any) -> Iterator[_Call]:
    if callable(game.dynamics):
        yield _Call("the shared dynamics", game.dynamics, (state, controls), game.state_shape)
    else:
        for i, function in enumerate(game.dynamics):
            yield _Call(f"player {i}'s dynamics", function, (state[i], controls[i]), (game.state_size,))
    for i, function in enumerate(game.costs):
        yield _Call(f"player {i}'s cost", function, (state, controls, parameters[i]), ())
    for i, function in enumerate(game.terminal_costs or ()):
        yield _Call(f"player {i}'s terminal cost", function, (state, parameters[i]), ())
    for index, constraint in enumerate(game.constraints):
        owner = "shared" if constraint.player is None else f"player {constraint.player}'s"
        yield _Call(f"{owner} constraint {index}", constraint.function, (state, controls), None)


def _label(call: _Call) -> str:
    name = getattr(getattr(call.function, "func", call.function), "__name__", "<lambda>")
    return call.name if name == "<lambda>" else f"{call.name} ({name})"


def constraint_sizes(game: Game) -> tuple[int, ...]:
    """Trace every function, check the shape of its result, and count each constraint's rows."""
    parameters = np.zeros((game.players, *game.parameter_shape))
    sizes = []
    for call in _calls(game, np.zeros(game.state_shape), np.zeros(game.control_shape), parameters):
        try:
            shape = jax.eval_shape(lambda *a, f=call.function: jnp.asarray(f(*a)), *call.arguments).shape
        except Exception as error:
            shapes = ", ".join(str(np.shape(argument)) for argument in call.arguments)
            cause = str(error).partition("\n")[0]
            raise GameError(f"{_label(call)} fails on arguments of shapes {shapes}: {cause}") from error
        if call.shape is None:
            sizes.append(math.prod(shape))
        elif shape != call.shape:
            raise GameError(f"{_label(call)} must return shape {call.shape}, but returns {shape}")
    return tuple(sizes)


def check_finite_start(game: Game, initial_state: np.ndarray, parameters: np.ndarray) -> None:
    """Name the function whose value or derivatives are not finite along the coasting rollout, if any."""
    controls = jnp.asarray(np.clip(np.zeros(game.control_shape), *game.control_bounds))
    state = jnp.asarray(initial_state)
    for step in range(game.horizon):
        values = []
        for call in _calls(game, state, controls, jnp.asarray(parameters)):

            def function(*arguments: Any, call: _Call = call) -> jax.Array:
                return jnp.asarray(call.function(*arguments), float)

            moved = (0,) if "terminal" in call.name else (0, 1)
            orders = {
                "value": function,
                "derivative": jax.jacrev(function, moved),
                "second derivative": jax.hessian(function, moved),
            }
            for order, evaluate in orders.items():
                if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(evaluate(*call.arguments))):
                    raise GameError(
                        f"{_label(call)} has a non-finite {order} at step {step} of the coasting rollout, "
                        f"in state {np.asarray(state).round(4).tolist()}"
                    )
            values.append(function(*call.arguments))
        state = values[0] if callable(game.dynamics) else jnp.stack(values[: game.players])


def finite_array(name: str, value: Any, shape: tuple[int, ...], *, batch: bool = False) -> np.ndarray:
    """`value` as a new float64 array, or an error that says what is wrong. `batch` allows leading axes."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        raise GameError(f"{name} must be numbers in shape {shape}, not {value!r}") from None
    if (array.shape[-len(shape) :] if batch else array.shape) != shape:
        raise GameError(f"{name} must have shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise GameError(f"{name} must be finite, but holds {array[~np.isfinite(array)][0]}")
    return array
