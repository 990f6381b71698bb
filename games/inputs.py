"""Check the states and controls that a user gives, and pad those of smaller players."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .errors import GameError, finite_array, is_traced
from .parameters import traced_array
from .problem import Layout


def checked_state(layout: Layout, state: Any, *, batch: bool = False) -> Any:
    """An array of the state's shape, from one or from a list of each player's own state."""
    traced = is_traced(state)
    uneven = len(set(layout.state_sizes)) > 1
    if uneven and isinstance(state, list | tuple) and [np.shape(row) for row in state] == _own_shapes(layout):
        arrays: Any = jnp if traced else np
        state = [arrays.pad(arrays.asarray(row, float), (0, layout.state_shape[-1] - len(row))) for row in state]
    if traced:
        return traced_array("initial_state", state, layout.state_shape)
    array = finite_array("initial_state", state, layout.state_shape, batch=batch)
    if uneven and np.any(array.reshape(-1, layout.states)[:, layout.is_padding[layout.controls :]]):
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
