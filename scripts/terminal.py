"""Progress on standard error, and JSON on standard output."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_QUIET_SECONDS = 10.0


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yields `report(done, total)`: a bar on a terminal, and a line now and then in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress, TimeElapsedColumn

        columns = *Progress.get_default_columns(), TimeElapsedColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(escape(label), total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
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
