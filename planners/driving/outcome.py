"""Has the merging car merged, or is it stuck? These functions take NumPy and JAX arrays alike."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .scenario import Scenario

OUTCOMES = ("undecided", "merged", "deadlocked")
UNDECIDED, MERGED, DEADLOCKED = range(3)
STALL_SPEED = 0.15  # m/s
STALL_SECONDS = 2.0
_ROUNDING = 1e-6  # s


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
    where = np.where if isinstance(merged, np.ndarray | np.generic) else jnp.where
    approach = where(wanted > lane, car[..., 2], -car[..., 2])
    stalled_steps = where(~merged & (approach < STALL_SPEED), last.stalled_steps + 1, 0)
    merge_step = where(merged & (last.merge_step < 0), step, last.merge_step)
    deadlocked = stalled_steps * dt >= STALL_SECONDS - _ROUNDING
    return Progress(merge_step, stalled_steps, where(merged, MERGED, where(deadlocked, DEADLOCKED, UNDECIDED)))


def final_progress(scenario: Scenario, cars: np.ndarray, targets: np.ndarray) -> Progress:
    """After the merging car's states (steps, ..., 4), with its targets (steps, ...)."""
    progress, edges = Progress(), np.array(scenario.road.lane_edges)
    for step, (car, target) in enumerate(zip(cars, targets, strict=True)):
        progress = track_progress(progress, step, car, target, edges, scenario.dt)
    return progress
