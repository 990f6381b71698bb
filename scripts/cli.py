"""The command's entry point."""

import os
import sys
import warnings

import typer

from ..games.compilation_cache import use_cache
from . import calibrate, check, demo, forecast, infer, play, reproduce, scan, scenario, simulate, sweep, train
from .shared.options import with_groups

app = typer.Typer(
    help="Infer what each driver wants, and what it thinks the others want, from noisy positions.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for module in (demo, simulate, infer, forecast, check, train, scan, calibrate, scenario, sweep, reproduce, play):
    app.command(module.__name__.rpartition(".")[2])(with_groups(module.run))


def _prepare_process() -> None:
    """Before JAX and SciPy load; workers inherit it."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # threads only slow matrices this small
    use_cache()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")


def main() -> None:
    _prepare_process()
    warnings.formatwarning = lambda message, *_, **__: f"level2: warning: {message}\n"
    try:
        app(prog_name="level2")
    except (ValueError, OSError, ImportError) as error:
        named = isinstance(error, OSError) and error.filename and error.strerror
        sys.exit(f"level2: {f'{error.filename}: {error.strerror}' if named else error}")  # type: ignore[union-attr]
