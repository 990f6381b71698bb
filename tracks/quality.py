"""Check every track for faults of the tracker, so that none becomes a lane change or evidence."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from .faults import find_breaks, find_frozen
from .kinematics import white_noise
from .tracks import Tracks

_GREATEST_ACCELERATION = 10.0  # m/s²
_LEAST_NOISE = 0.005  # m
_LEAST_STEP = 0.3  # m; smaller ones are usual in camera tracks, and harmless
_LEAP = 1.5  # m: a step that may be to another lane, or to another vehicle
_OTHER_VEHICLE = 2.5  # m: beyond such a step, a track may be of another vehicle
_SWAP_MISS = 0.35  # of a leap: how far two ids may land from each other's paths
_FEWEST_REPORTED = 3  # frozen or wild samples in a row
_STEADY = 0.02  # m that a simulator's vehicle moves sideways in a step, at most, while it keeps its lane
_FEWEST_INSTANT = 3  # leaps from one steady offset to another, for a table to be taken as a simulator's

FaultKind = Literal["step", "id switch", "frozen", "outliers"]


class Fault(NamedTuple):
    vehicle: str
    time: float
    kind: FaultKind


class Path(NamedTuple):
    """One vehicle's valid samples. Positions and steps are (samples, 2), as `[lat, lon]`."""

    time: np.ndarray
    positions: np.ndarray
    steps: np.ndarray  # by how much a fault offsets the track from each sample on; mostly zero
    length: float

    def mended(self, start: float, anchor: float, end: float) -> "Path":
        """The part from `start` to `end` without its steps, placed as it was recorded at the time `anchor`.

        It stops short where the track may pass to another vehicle.
        """
        part = slice(np.searchsorted(self.time, start - 1e-6), np.searchsorted(self.time, end + 1e-6))
        time, steps = self.time[part], self.steps[part]
        offsets = np.cumsum(steps, axis=0) - steps[time <= anchor].sum(axis=0)
        pieces = np.cumsum(np.linalg.norm(steps, axis=1) > _OTHER_VEHICLE)
        own = pieces == pieces[time <= anchor].max(initial=0)
        return Path(time[own], (self.positions[part] - offsets)[own], np.zeros_like(steps[own]), self.length)


def _run_starts(marks: np.ndarray) -> np.ndarray:
    runs = np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)
    return runs[runs[:, 1] - runs[:, 0] >= _FEWEST_REPORTED, 0]


def checked_path(time: np.ndarray, positions: np.ndarray, length: float) -> tuple[Path, list[tuple[float, FaultKind]]]:
    """Without its missing, wild and frozen samples; and when the longer runs of those began."""
    seen = np.isfinite(positions).all(axis=1)
    time, positions = time[seen], positions[seen]
    if len(time) < 2:
        return Path(time, positions, np.zeros_like(positions), length), []
    dt, noise = np.median(np.diff(time)), np.maximum(white_noise(positions), _LEAST_NOISE)
    # One coordinate may well repeat where positions are rounded, and a slow vehicle may really stop.
    bend = _GREATEST_ACCELERATION * dt**2
    frozen = np.asarray(find_frozen(positions, np.maximum(noise, 2 * bend)).all(axis=1))
    thawed = np.where(frozen[:, None], np.nan, positions)
    wild, steps = find_breaks(thawed, noise, bend, (time - time[0]) / dt)
    far_off = wild.any(axis=1) & ~frozen
    if far_off.any() and not (far_off | frozen).all():
        valid = ~(far_off | frozen)
        between = np.column_stack([np.interp(time, time[valid], axis[valid]) for axis in positions.T])
        far_off &= (wild & (np.abs(positions - between) > _LEAST_STEP)).any(axis=1)
    faults: list[tuple[float, FaultKind]] = [(time[row], "frozen") for row in _run_starts(frozen)]
    faults += [(time[row], "outliers") for row in _run_starts(far_off)]
    kept = ~(frozen | far_off)
    offsets = np.cumsum(np.where(np.abs(steps) >= _LEAST_STEP, steps, 0.0), axis=0)[kept]
    return Path(time[kept], positions[kept], np.diff(offsets, axis=0, prepend=0.0), length), faults


class _Step(NamedTuple):
    vehicle: str
    row: int
    time: float
    left: np.ndarray  # where the vehicle would have been
    landed: np.ndarray


def _steps(paths: dict[str, Path]) -> Iterator[_Step]:
    for vehicle, path in paths.items():
        for row in np.flatnonzero(path.steps.any(axis=1)):
            yield _Step(
                vehicle, int(row), float(path.time[row]), path.positions[row] - path.steps[row], path.positions[row]
            )


def _is_swap(one: _Step, other: _Step) -> bool:
    leap = np.linalg.norm(one.landed - one.left)
    miss = max(np.linalg.norm(one.landed - other.left), np.linalg.norm(other.landed - one.left))
    return bool(leap > _LEAP and miss < _SWAP_MISS * leap)


def _is_instant_lane_change(path: Path, row: int) -> bool:
    """As a simulator makes it: from one steady offset to another, with no break along the road."""
    sideways = np.abs(np.diff(path.positions[max(row - 4, 0) : row + 4, 0]))
    return bool(abs(path.steps[row, 0]) > _LEAP and not path.steps[row, 1] and np.median(sideways) < _STEADY)


def checked_paths(tracks: Tracks) -> tuple[dict[str, Path], list[Fault]]:
    """Each vehicle's path on one road, and the faults in order of time."""
    paths, faults = {}, []
    for vehicle, length in zip(tracks.vehicles, tracks.lengths, strict=True):
        rows = np.asarray(tracks.of(vehicle))
        positions = np.column_stack([rows["lat"], rows["lon"]])
        if tracks.source.simulated:
            path = Path(rows["time"], positions, np.zeros_like(positions), length)
        else:
            path, found = checked_path(rows["time"], positions, length)
            faults += [Fault(vehicle, float(time), kind) for time, kind in found]
        if len(path.time):
            paths[vehicle] = path
    at_once: dict[float, list[_Step]] = {}
    for step in _steps(paths):
        at_once.setdefault(round(step.time, 3), []).append(step)
    lone = []
    for steps in at_once.values():
        for step in steps:
            if any(_is_swap(step, other) for other in steps if other is not step):
                faults.append(Fault(step.vehicle, step.time, "id switch"))
            else:
                lone.append(step)
    instant = [_is_instant_lane_change(paths[step.vehicle], step.row) for step in lone]
    is_simulated = sum(instant) >= _FEWEST_INSTANT
    for step, is_instant in zip(lone, instant, strict=True):
        if is_instant and is_simulated:
            paths[step.vehicle].steps[step.row] = 0.0
        else:
            faults.append(Fault(step.vehicle, step.time, "step"))
    return paths, sorted(faults, key=lambda fault: fault.time)
