"""Check the states and controls that a user gives, and pad those of smaller players."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from .errors import GameError, finite_array, is_traced
from .parameters import traced_array
from .problem import Layout


def checked_state(layout: Layout, state: Any, previous: Any = None, *, batch: bool = False) -> Any:
    """The solver's state, from the user's or from a list of each player's own."""
    traced, shape = is_traced((state, previous)), layout.visible_shape
    arrays: Any = jnp if traced else np
    uneven = len(set(layout.state_sizes)) > 1
    if uneven and isinstance(state, list | tuple) and [np.shape(row) for row in state] == _own_shapes(layout):
        state = [arrays.pad(arrays.asarray(row, float), (0, shape[-1] - len(row))) for row in state]
    check: Any = traced_array if traced else partial(finite_array, batch=batch)
    array = check("initial_state", state, shape)
    if previous is not None and not layout.remembered:
        raise GameError("previous has no effect: none of this game's costs or constraints asks for it")
    if previous is not None:
        previous = check("previous", previous, (layout.players, layout.control_size))
        array = array + 0 * previous[..., 0, 0].reshape(previous.shape[:-2] + (1,) * len(shape))  # for its batch axes
    array = layout.remembering(array, 0.0 if previous is None else previous, arrays)
    if uneven and not traced and np.any(array.reshape(-1, layout.states)[:, layout.is_padding[layout.controls :]]):
        raise GameError(f"initial_state must be zero beyond each player's state_size, {list(layout.state_sizes)}")
    return array


def _own_shapes(layout: Layout) -> list[tuple[int]]:
    return [(size,) for size in layout.state_sizes]


def plan_shape(layout: Layout) -> tuple[int, int, int]:
    """Of a plan's controls."""
    return layout.horizon - 1, layout.players, layout.control_size


def guessed_controls(layout: Layout, guess: Any, *, batch: bool = False) -> Any:
    """A plan's controls. What has fewer axes, such as one step's controls, is repeated."""
    shape, traced = plan_shape(layout), is_traced(guess)
    arrays: Any = jnp if traced else np
    try:
        controls = arrays.asarray(guess, float)
        if controls.ndim < len(shape):
            controls = arrays.broadcast_to(controls, shape)
    except (TypeError, ValueError):
        raise GameError(f"guess must be an Equilibrium, or controls that broadcast to shape {shape}") from None
    return traced_array("guess", controls, shape) if traced else finite_array("guess", controls, shape, batch=batch)
