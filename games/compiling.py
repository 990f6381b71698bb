"""Compile programs before their first call: several at once, and saying so on a terminal."""

import gc
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from .jax_internals import outermost_jit
from .progress import progress

_WAITING = "Compiling for this game (level2.use_cache() keeps it for the next run)"
_compiled: set[Hashable] = set()


class Call(NamedTuple):
    """Of a function that is compiled for Python to call, with float64 enabled. It returns one array."""

    function: Callable[..., Any]
    settings: tuple[Any, ...]  # its first arguments, which are static
    arguments: tuple[Any, ...]

    @property
    def compiled(self) -> Any:
        return outermost_jit(self.function, *self.settings)

    def result(self) -> np.ndarray:
        return np.asarray(self.compiled(*self.arguments))


@contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes millions of objects, and looking among them for garbage takes a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def compile_together(key: Hashable, calls: Callable[[], Iterable[Call]]) -> None:
    """Once for each key. XLA compiles one program while Python traces the next, so the longest should come first."""
    if key in _compiled:
        return

    def compile_in_float64(lowered: Any) -> None:
        with jax.enable_x64(True):
            lowered.compile()

    with progress(_WAITING, quiet=None), _without_collection(), ThreadPoolExecutor(os.cpu_count()) as threads:
        with jax.enable_x64(True):
            jobs = [threads.submit(compile_in_float64, call.compiled.lower(*call.arguments)) for call in calls()]
        for job in jobs:
            job.result()
    _compiled.add(key)
