"""A tree of arrays as one vector, because a call from Python into compiled code pays for each array."""

import math
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import numpy as np


class _Shapes:
    """One object for each structure, so that JAX compares them by identity."""

    def __init__(self, tree: Any, leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> None:
        ends = np.cumsum([math.prod(shape) for shape, _ in leaves]).tolist()
        self.tree = tree
        self.leaves = [(slice(end - math.prod(leaf[0]), end), *leaf) for end, leaf in zip(ends, leaves, strict=True)]


_shapes = cache(_Shapes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """Whole numbers survive only in float64."""

    vector: Any
    shapes: _Shapes = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any, arrays: Any = np) -> "Packed":
        """`arrays` is NumPy, or in compiled code JAX's."""
        leaves, structure = jax.tree.flatten(tree)
        leaves = [arrays.asarray(leaf) for leaf in leaves]
        vector = arrays.concatenate([leaf.ravel().astype(float) for leaf in leaves])
        return cls(vector, _shapes(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)))

    def unpacked(self) -> Any:
        leaves = [self.vector[part].reshape(shape).astype(dtype) for part, shape, dtype in self.shapes.leaves]
        return self.shapes.tree.unflatten(leaves)

    def in_python(self) -> Any:
        """With fresh NumPy arrays, and plain numbers for scalars."""
        vector = np.asarray(self.vector)
        leaves = [
            vector[part].reshape(shape).astype(dtype) if shape else _SCALARS[dtype.kind](vector[part.start])
            for part, shape, dtype in self.shapes.leaves
        ]
        return self.shapes.tree.unflatten(leaves)


_SCALARS = {"b": bool, "i": int, "u": int, "f": float}
