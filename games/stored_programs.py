"""Traced programs, kept on disk beside JAX's compiled ones.

JAX's cache saves compiling, but finds its entries by the traced program, and tracing a solver takes as long. So a
program that is made of this package's functions alone is exported too, under a digest of all that it depends on: our
source, JAX's version, and the structure of its arguments. A user's function can change in ways that no name shows, so
a program that holds one is always traced.
"""

import dataclasses
import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import FunctionType, NoneType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.tree_util import Partial, PyTreeDef

from .compilation_cache import SWITCH
from .jax_internals import has_fast_path, one_kernel

_SUBFOLDER = "level2-programs"
_TRACED_FOLDERS = ("games", "planners", "observers")
_OWN_MODULES = tuple(f"{__name__.partition('.')[0]}.{folder}." for folder in _TRACED_FOLDERS)
_CONTAINERS = (tuple, list, dict, NoneType, Partial)
_CHECKSUM_SIZE = hashlib.sha256().digest_size


class _ForeignCodeError(Exception):
    """No name fixes what this does."""


def _digest_of_source() -> str | None:
    root = Path(__file__).parents[1]
    with suppress(OSError):
        if files := sorted(file for folder in _TRACED_FOLDERS for file in (root / folder).rglob("*.py")):
            return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()
    return None


_SOURCE = _digest_of_source()  # at import, as the files may change while their old code runs


def _described(thing: Any) -> Any:
    """As nested plain values, which are the same in every process."""
    if isinstance(thing, NoneType | bool | int | float | str | np.dtype):
        return repr(thing)
    if isinstance(thing, type | FunctionType):
        is_own = (thing.__module__ or "").startswith(_OWN_MODULES) and "<" not in thing.__qualname__
        if not (is_own or thing in _CONTAINERS):
            raise _ForeignCodeError
        return thing.__module__, thing.__qualname__
    if isinstance(thing, PyTreeDef):
        return _described([thing.node_data(), thing.children()])
    if isinstance(thing, tuple | list):
        return _described(type(thing)), [_described(part) for part in thing]
    if dataclasses.is_dataclass(thing):
        return _described([type(thing), *(getattr(thing, field.name) for field in dataclasses.fields(thing))])
    raise _ForeignCodeError


def _folder() -> Path | None:
    """Within JAX's cache, if one is in use on this machine."""
    config: Any = jax.config
    folder = config.jax_compilation_cache_dir
    is_wanted = folder and config.jax_enable_compilation_cache and os.environ.get(SWITCH) != "0"
    return Path(folder) / _SUBFOLDER if is_wanted and "://" not in str(folder) else None


def _file_for(*details: Any) -> Path | None:
    if _SOURCE is None or not has_fast_path() or (folder := _folder()) is None:
        return None
    setting = _SOURCE, jax.__version__, jaxlib.__version__, jax.config.read("jax_enable_x64")
    try:
        digest = hashlib.sha256(repr(_described([setting, details])).encode()).hexdigest()
    except _ForeignCodeError:
        return None
    return folder / digest


def _read(file: Path) -> bytes | None:
    """None if it is missing or damaged."""
    with suppress(OSError):
        content = file.read_bytes()
        checksum, program = content[:_CHECKSUM_SIZE], content[_CHECKSUM_SIZE:]
        return program if hashlib.sha256(program).digest() == checksum else None
    return None


def _write(file: Path, program: bytes) -> None:
    """Whole or not at all. A cache that cannot be written only costs time."""
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
            draft = Path(scratch) / file.name
            draft.write_bytes(hashlib.sha256(program).digest() + program)
            draft.replace(file)


def stored(function: Callable[..., Any], settings: tuple[Any, ...], *arguments: Any) -> Any:
    """`function(*settings, *arguments)`, within a trace. Never differentiate or batch it."""
    leaves, tree = jax.tree.flatten(arguments)
    types = [jax.typeof(leaf) for leaf in leaves]

    def of_leaves(*leaves: Any) -> Any:
        return function(*settings, *jax.tree.unflatten(tree, leaves))

    file = _file_for(function, settings, tree, [(each.shape, each.dtype, each.weak_type) for each in types])
    if file is None:
        return of_leaves(*leaves)
    if (program := _read(file)) is None:
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype, weak_type=each.weak_type) for each in types]
        program = bytes(jax.export.export(jax.jit(of_leaves))(*shapes).serialize())
        _write(file, program)
    # The first run calls it as later ones will, so that they find its compiled form.
    return jax.export.deserialize(bytearray(program)).call(*leaves)


@cache
def _jitted(function: Callable[..., Any], settings: tuple[Any, ...]) -> Any:
    return jax.jit(partial(function, *settings))


def _as_one_kernel(function: Callable[..., Any], settings: tuple[Any, ...], *arguments: Any) -> Any:
    return one_kernel(_jitted(function, settings), *arguments)


def stored_kernel(function: Callable[..., Any], settings: tuple[Any, ...], *arguments: Any) -> Any:
    """`stored`, and as `one_kernel`."""
    return stored(_as_one_kernel, (function, settings), *arguments)
