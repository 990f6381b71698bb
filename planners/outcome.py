"""Has the merging car merged, or is it stuck? These functions take NumPy and JAX arrays alike."""

from typing import Any, NamedTuple

import numpy as np

from .scenario import Scenario

OUTCOMES = ("undecided", "merged", "deadlocked")
UNDECIDED, MERGED, DEADLOCKED = range(3)
STALL_SPEED = 0.15  # m/s
STALL_SECONDS = 2.0


class Progress(NamedTuple):
    merge_step: Any = -1  # the first step in the target's lane
    stalled_steps: Any = 0
    outcome: Any = UNDECIDED


def lane_of(lat: Any, lane_edges: Any) -> Any:
    """Counted from 0. The outer lanes extend beyond the road."""
    return (lat[..., None] >= lane_edges[(None,) * lat.ndim][..., 1:-1]).sum(-1)


def track_progress(last: Progress, step: Any, car: Any, target: Any, lane_edges: Any, dt: Any) -> Progress:
    """A car has merged while its centre is in the lane that holds its target. It is deadlocked once it has been
    outside that lane, and nearing it at under `STALL_SPEED`, for `STALL_SECONDS` on end."""
    lane, wanted = lane_of(car[..., 0], lane_edges), lane_of(target, lane_edges)
    merged = lane == wanted
    approach = car[..., 2] * (2 * (wanted > lane) - 1)
    stalled = (last.stalled_steps + 1) * (~merged & (approach < STALL_SPEED))
    merge_step = last.merge_step + (step + 1) * (merged & (last.merge_step < 0))
    return Progress(merge_step, stalled, MERGED * merged + DEADLOCKED * (stalled * dt >= STALL_SECONDS - 1e-6))


def final_progress(scenario: Scenario, cars: np.ndarray, targets: np.ndarray) -> Progress:
    """After the merging car's states (steps, ..., 4), with its targets (steps, ...)."""
    progress, edges = Progress(), np.array(scenario.road.lane_edges)
    for step, (car, target) in enumerate(zip(cars, targets, strict=True)):
        progress = track_progress(progress, step, car, target, edges, scenario.dt)
    return progress
