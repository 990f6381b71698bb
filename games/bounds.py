"""Bounds on states or controls, from the forms in which users write them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .errors import GameError, refuse_traced

Side = ArrayLike | Callable[..., Any] | None
GameBounds = tuple[Side, Side] | Callable[..., Any] | None
NO_BOUND = (-np.inf, np.inf)


class BoundFunction(NamedTuple):
    """A function that gives these sides: (0,) for the lower, (1,) for the upper, or (0, 1) as a pair."""

    function: Callable[..., Any]
    sides: tuple[int, ...]


def bound_functions(bounds: Any) -> list[BoundFunction]:
    if callable(bounds):
        return [BoundFunction(bounds, (0, 1))]
    sides = () if bounds is None else bounds
    return [BoundFunction(side, (index,)) for index, side in enumerate(sides) if callable(side)]


def constant_bounds(name: str, bounds: Any, shape: tuple[int, ...], steps: int) -> np.ndarray:
    """(1 or steps, lower or upper, *shape). A side that is None, or that a function gives, is infinite here."""
    if bounds is None or callable(bounds):
        bounds = None, None
    refuse_traced(name, bounds)
    try:
        sides = [_filled(side, missing) for side, missing in zip(bounds, NO_BOUND, strict=True)]
        by_step = any(side.ndim > len(shape) for side in sides)
        lower, upper = (np.broadcast_to(side, (steps if by_step else 1, *shape)) for side in sides)
    except (TypeError, ValueError):
        raise GameError(
            f"{name} must be (lower, upper). Each is None, a function, or numbers that broadcast to shape {shape} "
            f"or, step by step, to {(steps, *shape)}"
        ) from None
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise GameError(f"{name} holds NaN; write None for no bound")
    if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise GameError(f"{name}: no lower bound may be above its upper bound, or infinite on the wrong side")
    return np.stack([lower, upper], axis=1)


def _filled(side: Any, missing: float) -> np.ndarray:
    if side is None or callable(side):
        return np.array(missing)
    if not isinstance(side, list | tuple):
        return np.asarray(side, float)
    entries = [_filled(entry, missing) for entry in side]
    # Players of different sizes give rows of different lengths.
    if entries and all(entry.ndim == 1 for entry in entries):
        longest = max(map(len, entries))
        entries = [np.pad(entry, (0, longest - len(entry)), constant_values=missing) for entry in entries]
    return np.stack(np.broadcast_arrays(*entries))
