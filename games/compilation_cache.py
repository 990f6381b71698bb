"""JAX's compilation cache, which keeps compiled code between runs."""

import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

SWITCH = "LEVEL2_CACHE"
_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([^'/]+)'")


def use_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep traced and compiled code on disk, as the `level2` command does. Call it before the first solve.

    The folder is by default `JAX_COMPILATION_CACHE_DIR`, or else ~/.cache/level2. It serves all JAX code in this
    process and those that it starts. Setting `LEVEL2_CACHE=1` has the same effect; `LEVEL2_CACHE=0` turns it off.
    """
    if os.environ.get(SWITCH) == "0":
        return
    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True, mode=0o700)
        os.environ[_FOLDER] = os.fspath(folder)
    with suppress(OSError, RuntimeError):
        if _FOLDER not in os.environ:
            usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "level2"
            usual.mkdir(parents=True, exist_ok=True, mode=0o700)
            if os.access(usual, os.W_OK):
                os.environ[_FOLDER] = str(usual)
    least_seconds = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if jax := sys.modules.get("jax"):  # It has read the environment already.
        jax.config.update("jax_compilation_cache_dir", os.environ.get(_FOLDER))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least_seconds))
    replace_damaged_entries()


def replace_damaged_entries() -> None:
    """JAX warns of an entry that was cut short, compiles again, and never overwrites it.

    The warning names only the function, so all of its entries are removed. JAX then writes the one that it needs.
    """
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (damaged := _DAMAGED.match(str(message))) or _FOLDER not in os.environ:
            return show(message, *details, **more)
        with suppress(OSError):
            for entry in Path(os.environ[_FOLDER]).iterdir():
                if entry.name.startswith(f"{damaged[1]}-") and entry.name.endswith("-cache"):
                    entry.unlink()

    warnings.filterwarnings("always", _DAMAGED.pattern)
    warnings.showwarning = remove_or_show  # type: ignore[assignment]
