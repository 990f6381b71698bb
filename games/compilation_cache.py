"""JAX's compilation cache, which keeps compiled code between runs. JAX finds an entry by its compiler options too."""

import os
import sys
from pathlib import Path

SWITCH = "LEVEL2_CACHE"


def use_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep traced and compiled code on disk, as the `level2` command does. Call it before the first solve.

    The folder is by default `JAX_COMPILATION_CACHE_DIR`, or else ~/.cache/level2. It serves all JAX code in this
    process and those that it starts. Setting `LEVEL2_CACHE=1` has the same effect; `LEVEL2_CACHE=0` turns it off.
    """
    if os.environ.get(SWITCH) == "0":
        return
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "level2"
    folder = os.fspath(folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or usual)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    least_seconds = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if jax := sys.modules.get("jax"):  # It has read the environment already.
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float(least_seconds))
