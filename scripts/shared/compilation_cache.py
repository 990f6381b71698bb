"""JAX's compilation cache, which the command keeps between runs."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([^'/]+)'")


def use_compilation_cache() -> None:
    """Before JAX loads; workers inherit the setting."""
    with suppress(OSError, RuntimeError):
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "level2"
        if _FOLDER not in os.environ:
            cache.mkdir(parents=True, exist_ok=True, mode=0o700)
            if os.access(cache, os.W_OK):
                os.environ[_FOLDER] = str(cache)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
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
