"""Progress on standard error, which says when JAX is compiling."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

_QUIET_SECONDS, _PATIENT_SECONDS = 10.0, 2.0


class _Compilations:
    """Counts those that JAX has under way in this process."""

    def __init__(self) -> None:
        self._listening, self._running = False, 0
        self.are_shown = False  # by a bar

    def _note(self, change: int, event: str, *_: Any, **__: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._running = max(self._running + change, 0)

    def are_running(self) -> bool:
        monitoring = sys.modules.get("jax.monitoring")  # Work that needs no JAX must not wait for it to load.
        if not self._listening and hasattr(monitoring, "register_scalar_listener"):
            assert monitoring
            monitoring.register_scalar_listener(partial(self._note, 1))
            monitoring.register_event_duration_secs_listener(partial(self._note, -1))
            self._listening = True
        return self._running > 0


_compilations = _Compilations()


@contextmanager
def _bar(label: str, compiles_first: bool) -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, ProgressColumn, Task, TimeElapsedColumn

    class Compiling(ProgressColumn):
        def render(self, task: Task) -> str:
            return "compiling" if _compilations.are_running() or (compiles_first and task.total is None) else ""

    _compilations.are_shown = True
    columns = *Progress.get_default_columns(), TimeElapsedColumn(), Compiling()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def saying_if_slow(words: str) -> Iterator[None]:
    """For whoever is watching a terminal or a notebook that shows no bar."""
    timer = threading.Timer(_PATIENT_SECONDS, partial(print, f"level2: {words}", file=sys.stderr, flush=True))
    if not _compilations.are_shown and (getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules):
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def progress(label: str, compiles_first: bool = False, quiet: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Yields `report(done, total)`: a bar on a terminal, and a line now and then in a log.

    With `compiles_first`, other processes compile until the first report.
    """
    if quiet:
        yield lambda done, total: None
        return
    if sys.stderr.isatty():
        with _bar(label, compiles_first) as report_to_bar:
            yield report_to_bar
        return
    print(f"{label}...", file=sys.stderr, flush=True)
    began = last = time.monotonic()
    first: tuple[float, int] | None = None  # What went before the first report was mostly compiling.

    def report(done: int, total: int) -> None:
        nonlocal first, last
        now = time.monotonic()
        first = first or (now, done)
        if now > last + _QUIET_SECONDS or (done == total and last > began):
            last = now
            pace = (now - first[0]) / max(done - first[1], 1)
            left = f", about {(total - done) * pace:.0f} s left" if pace and done < total else ""
            print(f"{label}: {done} of {total}{left}", file=sys.stderr, flush=True)

    yield report
