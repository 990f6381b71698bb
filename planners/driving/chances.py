"""The chances of a merge, a deadlock and a buffer violation, over a forecast's draws."""

from typing import Any

import numpy as np

from .game import buffer_violation
from .outcome import DEADLOCKED, MERGED, STALL_SECONDS, Progress, lane_of, track_progress
from .scenario import Scenario

_GRAZE = 0.01  # m: a car that rides along the buffer does not violate it


def chances(scenario: Scenario, drawn: np.ndarray, targets: np.ndarray, first_lat: np.ndarray) -> dict[str, Any]:
    states, edges = drawn.swapaxes(0, 1), np.array(scenario.road.lane_edges)
    # A car that is stalled from now to the end counts as deadlocked, however short the forecast.
    progress = Progress(stalled_steps=STALL_SECONDS / scenario.dt)
    for step, state in enumerate(states):
        progress = track_progress(progress, step, state, targets, edges, scenario.dt)
    merged = (progress.outcome == MERGED) & (lane_of(targets, edges) != lane_of(first_lat, edges))
    inside = buffer_violation(np.array(scenario.buffer), states) > _GRAZE
    return {
        "merge": float(merged.any(axis=1).mean()),
        "deadlock": float((progress.outcome == DEADLOCKED).any(axis=1).mean()),
        "buffer_violation": float(inside.any(axis=(0, 2)).mean()),
    }
