"""Everything that rests on details of JAX which it does not promise to keep.

The tricks for speed apply only on the CPU and on the versions that they were tested with. Anywhere else each
function here takes JAX's ordinary path, which gives the same answers. Importing this module loads no JAX.
"""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")

NEWEST_TESTED = (0, 12)
LIBRARY_REDUCTION = 4096  # XLA hands reductions of this many elements to a library.
_OPTIONS = {
    "xla_backend_optimization_level": 1  # The solver runs a sixth faster than at the usual one, and compiles sooner.
}
# The operations that XLA compiles itself, without calling into a library.
_PLAIN_NAMES = """
abs acos add add_any and asin atan atan2 broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type copy
cos cosh custom_jvp_call div dynamic_slice dynamic_update_slice eq exp exp2 expm1 floor ge gt integer_pow iota
is_finite jit le log log1p logistic lt max min mul ne neg not one_minus_square or pad pow reduce_and reduce_max
reduce_min reduce_or reduce_sum rem reshape rev rsqrt scan select_n sign sin sinh slice split sqrt square squeeze
stack stop_gradient sub tan tanh tile transpose unstack while
"""
_PLAIN = frozenset(_PLAIN_NAMES.split())


@cache
def has_fast_path() -> bool:
    import jax

    return jax.__version_info__[:2] <= NEWEST_TESTED and jax.default_backend() == "cpu"


def one_kernel(compiled: Any, *arguments: Any) -> Any:
    """A call of a jitted function, as one kernel where that is safe. Never differentiate or batch it.

    XLA runs a program as a list of kernels, and on 12 x 12 matrices launching one costs more than its work. It can
    compile a whole loop as one kernel instead, unless the loop calls into a library. No argument may be empty: XLA
    makes such an array a constant, and aborts.
    """
    result = compiled(*arguments)
    if not has_fast_path() or not _is_plain(compiled.trace(*arguments).jaxpr.jaxpr):
        return result
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


@cache
def outermost_jit(function: Callable[..., Any], *settings: Any) -> Any:
    """For a function that is only ever called from Python, as JAX takes compiler options for no other.

    The `settings` are its first arguments, and static.
    """
    import jax

    return jax.jit(partial(function, *settings), compiler_options=_OPTIONS if has_fast_path() else None)


def _is_plain(jaxpr: Any) -> bool:
    import jax

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _PLAIN:
            return False
        if name.startswith("reduce_") and getattr(equation.invars[0].aval, "size", 0) >= LIBRARY_REDUCTION:
            return False
        inner = (getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params))
        if not all(_is_plain(value) for value in inner if hasattr(value, "eqns")):
            return False
    return True


@cache
def inline_device() -> Any:
    """A CPU of our own that computes in the calling thread, leaving the user's JAX as it is.

    JAX's usual CPU hands each call to another thread, and the two wake-ups can take as long as a solve.
    """
    if not has_fast_path():
        return None  # JAX's default device
    from jaxlib.xla_client import make_cpu_client

    client: Any = make_cpu_client(asynchronous=False, num_devices=1)
    return client.local_devices()[0]


def eagerly(work: Callable[..., Result], *arguments: Any) -> Result:
    """Run `work` now and in float64, even if the caller is being traced by the user's `jit`."""
    import jax

    def in_float64() -> Result:
        with jax.enable_x64(True):
            return work(*arguments)

    if has_fast_path():
        with jax.core.eval_context():
            return in_float64()
    with ThreadPoolExecutor(1) as thread:  # A trace belongs to the thread that began it.
        return thread.submit(in_float64).result()


class Program(NamedTuple):
    """A traced function: its jaxpr, with the constants that it closes over."""

    inputs: list[Any]
    constants: list[tuple[Any, Any]]  # (variable, value)
    equations: list[Any]
    outputs: list[Any]


def _program(traced: Any) -> Program:
    jaxpr = getattr(traced, "jaxpr", traced)
    constants = list(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True))
    return Program(jaxpr.invars, constants, jaxpr.eqns, jaxpr.outvars)


def trace(function: Callable[..., Any], *example: Any) -> Program:
    import jax

    return _program(jax.make_jaxpr(function)(*example))


def called_program(equation: Any) -> Program:
    """What an equation such as `jit` calls."""
    values = equation.params.values()
    return _program(next(value for value in values if hasattr(getattr(value, "jaxpr", value), "eqns")))


def apply_equation(equation: Any, *arguments: Any) -> list[Any]:
    """An equation's operation, on other arguments."""
    results = equation.primitive.bind(*arguments, **equation.params)
    return list(results) if equation.primitive.multiple_results else [results]


def _has_started() -> bool:
    # JAX has no public way to ask whether it has started without starting it.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _lost_its_threads() -> bool:
    """Whether the fork came before this module was imported: JAX has started, yet none of its threads exists."""
    with suppress(OSError):
        return _has_started() and len(os.listdir("/proc/self/task")) == 1
    return False


_forked_from_jax = _lost_its_threads()


def _note_fork() -> None:
    global _forked_from_jax
    _forked_from_jax = _has_started() or bool(has_fast_path.cache_info().currsize)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_if_forked() -> None:
    """JAX's threads do not survive a fork, and the child would wait for them for ever."""
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked from one that had run JAX, and would hang. Spawn instead: "
            "multiprocessing.get_context('spawn'), or "
            "gym.make_vec(id, n, vectorization_mode='async', vector_kwargs={'context': 'spawn'})"
        )
