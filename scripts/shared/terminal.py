"""JSON on standard output."""

import json
from typing import Any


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
        "initial_estimate",
        "initial_interval",
        "last_shown",
        "last_mistaken",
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
