"""Make XLA's CPU backend fast on loops over small matrices.

XLA runs a program as a list of kernels, and on 12 x 12 matrices launching one costs more than its work.
It can compile a whole loop as one kernel instead, unless the loop calls into a library.
"""

from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr

Result = TypeVar("Result")

_TESTED_JAX = (0, 10) <= jax.__version_info__[:2] <= (0, 12)
_LIBRARY_REDUCTION = 4096  # XLA hands reductions of this many elements to a library.
_PLAIN_NAMES = """
abs acos add add_any and asin atan atan2 broadcast_in_dim cbrt ceil clamp closed_call concatenate cond
convert_element_type copy cos cosh custom_jvp_call div dynamic_slice dynamic_update_slice eq exp exp2 expm1 floor ge
gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max
reduce_min reduce_or reduce_sum rem reshape rev rsqrt scan select_n sign sin sinh slice split sqrt square squeeze
stack stop_gradient sub tan tanh tile transpose unstack while
"""
_PLAIN = frozenset(_PLAIN_NAMES.split())


def _is_plain(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _PLAIN:
            return False
        if name.startswith("reduce_") and getattr(equation.invars[0].aval, "size", 0) >= _LIBRARY_REDUCTION:
            return False
        inner = (getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params))
        if not all(_is_plain(value) for value in inner if isinstance(value, Jaxpr)):
            return False
    return True


def one_kernel(compiled: Any, *arguments: Any) -> Any:
    """A call of a jitted function, as one kernel where that is safe. Never differentiate or batch it."""
    result = compiled(*arguments)
    if _TESTED_JAX and jax.default_backend() == "cpu" and _is_plain(compiled.trace(*arguments).jaxpr.jaxpr):
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
    return result


@cache
def inline_device() -> Any:
    """A CPU of our own that computes in the calling thread, leaving the user's JAX as it is.

    JAX's usual CPU hands each call to another thread, and the two wake-ups can take as long as a solve.
    """
    if not _TESTED_JAX:
        return jax.devices()[0]
    from jaxlib.xla_client import make_cpu_client

    client: Any = make_cpu_client(asynchronous=False, num_devices=1)
    return client.local_devices()[0]


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` for two matrices, written so that it stays inside a kernel."""
    if left.size * right.shape[1] < _LIBRARY_REDUCTION:
        return (left[:, :, None] * right[None]).sum(axis=1)
    return jax.lax.map(lambda row: (row[:, None] * right).sum(axis=0), left)


def eliminate(matrix: Array, size: int) -> tuple[Array, Array]:
    """Gauss-Jordan elimination of the leading block, without exchanges, and its least pivot.

    [[A, B], [C, D]] becomes [[inv(A), inv(A) B], [-C inv(A), D - C inv(A) B]]. Forming the last block from an
    explicit inverse would lose every digit once an active row makes A ill-conditioned.
    """

    def clear(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, least = carry
        is_row, is_column = (np.arange(len(rows)) == k)[:, None], (np.arange(rows.shape[1]) == k)[None]
        row, column = at_step(rows, k), jax.lax.dynamic_index_in_dim(rows, k, 1, allow_negative_indices=False)
        pivot = at_step(row, k)
        scaled = jnp.where(is_column, 1.0, row[None]) * (1 / pivot)
        cleared = jnp.where(is_row, scaled, jnp.where(is_column, 0.0, rows) - column * scaled)
        return cleared, jnp.minimum(least, pivot)

    return jax.lax.fori_loop(0, size, clear, (matrix, jnp.asarray(np.inf)))


def at_step(tree: Result, index: Array) -> Result:
    """Entry `index` of every array. An array with one entry serves every step."""
    return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, index, 0, False, allow_negative_indices=False), tree)


def sum_of_squares(tree: Any) -> Array:
    """Over every array of a tree whose arrays share their first axis."""
    arrays = [array.reshape(len(array), -1) for array in jax.tree.leaves(tree) if array.size]

    def add(index: Array, totals: list[Array]) -> list[Array]:
        return [total + row * row for total, row in zip(totals, at_step(arrays, index), strict=True)]

    totals = jax.lax.fori_loop(0, len(arrays[0]), add, [jnp.zeros(array.shape[1]) for array in arrays])
    return sum((total.sum() for total in totals), jnp.zeros(()))
