"""Progress on standard error, and JSON on standard output."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

_QUIET_SECONDS = 10.0


class _Compilations:
    """Counts those that JAX has under way in this process."""

    def __init__(self) -> None:
        self._listening, self._running = False, 0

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

    columns = *Progress.get_default_columns(), TimeElapsedColumn(), Compiling()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def progress(label: str, compiles_first: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Yields `report(done, total)`: a bar on a terminal, and a line now and then in a log.

    With `compiles_first`, other processes compile until the first report.
    """
    if sys.stderr.isatty():
        with _bar(label, compiles_first) as report_to_bar:
            yield report_to_bar
        return
    print(f"{label}...", file=sys.stderr, flush=True)
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() > last + _QUIET_SECONDS:
            last = time.monotonic()
            print(f"{label}: {done} of {total}", file=sys.stderr, flush=True)

    yield report


def plain(value: Any) -> Any:
    """As JSON's types, with six decimals and null for NaN. Entries that are None are left out."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: plain(entry) for name, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float):
        return round(value, 6) if abs(value) < float("inf") else None
    return value


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(plain(record)), flush=True)


def record_of(found: Any, vehicles: tuple[str, ...], start: float = 0.0) -> dict[str, Any]:
    """An `Estimate`, as `--json` prints it and `scan` stores it. `start` is the time of its first sample."""
    fields = [
        "level",
        "method",
        "estimate",
        "interval",
        "identified",
        "desired_speed",
        "desired_speed_interval",
        "log_bayes_factor",
        "misunderstanding",
        "explained",
        "misfit",
        "noise",
        "samples",
        "drivers",
        "style_or_belief",
        "lane_probability",
    ]
    return {
        "version": 1,
        "vehicles": vehicles,
        **{name: getattr(found, name) for name in fields},
        "status": str(found.status),
        "p_value": found.p_value if found.controls else None,
        "changes": [{"step": step, "vehicle": vehicles[car]} for step, car in found.changes],
        "faults": [{"step": step, "vehicle": vehicles[car], "kind": kind} for step, car, kind in found.faults],
        "lane_changes": [
            {"changer": vehicles[seen.changer], "follower": vehicles[seen.follower], "time": start + seen.time}
            | {"abandoned": seen.abandoned, **seen.noticing.later_by(start)._asdict()}
            for seen in found.lane_changes
        ]
        or None,
        "log_bayes_factors": found.log_bayes_factors or None,
        "style": {name: {"estimate": mean, "interval": ends} for name, (mean, ends) in found.style.items()} or None,
        "hypotheses": [h._asdict() for h in found.hypotheses if h.weight >= 0.005] or None,
    }
