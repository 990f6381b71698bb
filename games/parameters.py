"""The players' parameters: one array, or a dict of arrays that compiled code carries as one row a player."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .errors import GameError, finite_array, is_traced, is_whole

ParameterShape = tuple[int, ...] | Mapping[str, Any]
Keys = tuple[str, ...]


@dataclass(frozen=True)
class ParameterLayout:
    """Each array's keys in the dict, and its shape for one player. A plain array has the one empty path."""

    paths: tuple[Keys, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, parameter_shape: ParameterShape) -> ParameterLayout:
        paths, shapes = zip(*_entries(parameter_shape, ()), strict=True)
        return cls(paths, shapes)

    @property
    def is_dict(self) -> bool:
        return self.paths != ((),)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def array_shape(self) -> tuple[int, ...]:
        """Of one player's parameters as one array."""
        return (self.size,) if self.is_dict else self.shapes[0]

    def labels(self) -> list[str]:
        """A name for each of one player's numbers, such as "goal [1]"."""
        return [
            ".".join(path or ("parameter",)) + (f" {list(index)}" if index else "")
            for path, shape in zip(self.paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def unflatten(self, rows: Any, axis: int = -1) -> Any:
        """The user's form of `rows`, whose `axis` runs over one player's numbers. For NumPy and JAX alike."""
        axis %= rows.ndim
        tree: dict[str, Any] = {}
        start = 0
        for path, shape in zip(self.paths, self.shapes, strict=True):
            end = start + math.prod(shape)
            part = rows[(slice(None),) * axis + (slice(start, end),)]
            part = part.reshape(rows.shape[:axis] + shape + rows.shape[axis + 1 :])
            if not path:
                return part
            branch = tree
            for key in path[:-1]:
                branch = branch.setdefault(key, {})
            branch[path[-1]] = part
            start = end
        return tree

    def joined(self, parts: Any, arrays: Any = np) -> Any:
        """The reverse of `unflatten` on axis 2, in `array_shape`, for arrays that may have further axes."""
        if not self.is_dict:
            return arrays.asarray(parts)
        leaves = zip(self.leaves("estimate", parts), self.shapes, strict=True)
        rows = [leaf.reshape(*leaf.shape[:2], -1, *leaf.shape[2 + len(shape) :]) for (_, leaf), shape in leaves]
        return arrays.concatenate(rows, axis=2)

    def flatten(self, name: str, values: Any, lead: tuple[int, ...], *, batch: bool = False) -> Any:
        """Checked, as an array of shape (*lead, size). `batch` allows further leading axes on plain arrays."""
        traced = is_traced(values)
        parts = []
        for (label, value), shape in zip(self.leaves(name, values), self.shapes, strict=True):
            if traced:
                part: Any = traced_array(label, value, lead + shape)
            else:
                part = finite_array(label, value, lead + shape, batch=batch)
            parts.append(part.reshape(*part.shape[: part.ndim - len(shape)], math.prod(shape)))
        if len(parts) == 1:
            return parts[0]
        if traced:
            return jnp.concatenate(parts, axis=-1)
        try:
            common = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        except ValueError:
            raise GameError(f"the arrays in {name} have different batch axes") from None
        return np.concatenate([np.broadcast_to(part, (*common, part.shape[-1])) for part in parts], axis=-1)

    def broadcast(self, name: str, values: Any, lead: tuple[int, ...]) -> np.ndarray:
        """A setting for each parameter, in shape (*lead, *array_shape). Under a dict, one number may serve for all."""
        same_for_all = not (self.is_dict and isinstance(values, Mapping))
        parts = [(name, values)] * len(self.paths) if same_for_all else self.leaves(name, values)
        arrays = []
        for (label, value), shape in zip(parts, self.shapes, strict=True):
            try:
                arrays.append(np.broadcast_to(np.asarray(value, float), lead + shape).reshape(*lead, -1))
            except (TypeError, ValueError):
                raise GameError(f"{label} must be numbers that broadcast to shape {lead + shape}") from None
        return np.concatenate(arrays, axis=-1).reshape(*lead, *self.array_shape)

    def leaves(self, name: str, values: Any) -> Iterator[tuple[str, Any]]:
        """Each array of `values`, in this layout's order, with its name for messages."""
        for path in self.paths:
            label, value = name, values
            for depth, key in enumerate(path):
                wanted = {other[depth] for other in self.paths if other[:depth] == path[:depth]}
                if not isinstance(value, Mapping) or set(value) != wanted:
                    given = f"the keys {list(value)}" if isinstance(value, Mapping) else f"a {type(value).__name__}"
                    raise GameError(
                        f"{label} must be a dict with the keys {sorted(wanted)}, players first; not {given}"
                    )
                label, value = f"{label}[{key!r}]", value[key]
            if isinstance(value, Mapping):
                raise GameError(f"{label} must be an array, as parameter_shape gives a shape for it, not a dict")
            yield label, value


def traced_array(name: str, value: Any, shape: tuple[int, ...]) -> jax.Array:
    array = jnp.asarray(value, float)
    if array.shape != shape:
        raise GameError(f"{name} must have shape {shape}, not {array.shape}; use jax.vmap for a batch")
    return array


def _entries(shape: Any, path: Keys) -> Iterator[tuple[Keys, tuple[int, ...]]]:
    if isinstance(shape, Mapping) and shape:
        for key, inner in shape.items():
            yield from _entries(inner, (*path, key))
    elif isinstance(shape, tuple | list) and all(is_whole(side, 0) for side in shape):
        yield path, tuple(map(int, shape))
    else:
        raise GameError(f"parameter_shape must be a tuple such as () or (3,), or a dict of those, not {shape!r}")
