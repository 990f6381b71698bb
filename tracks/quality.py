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
_LONGEST_CLIPPING, _SUDDEN = 2.0, 0.2  # s: at a track's end; over which speeds are compared
_PLAIN = 6.0  # standard deviations
_STEADY = 0.02  # m that a simulator's vehicle moves sideways in a step, at most, while it keeps its lane
_FEWEST_INSTANT = 3  # leaps from one steady offset to another, for a table to be taken as a simulator's
_FEWEST_ALIKE, _ALIKE, _MOSTLY = 10, 0.15, 0.7  # the same under noise: leaps of one width to this share, of all steps

FaultKind = Literal["step", "id switch", "frozen", "outliers", "clipped"]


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

    def mended(self, start: float, fixed_at: float, end: float) -> "Path":
        """The part from `start` to `end` without its steps, placed as it was recorded at the time `fixed_at`.

        It stops short where the track may pass to another vehicle.
        """
        part = slice(np.searchsorted(self.time, start - 1e-6), np.searchsorted(self.time, end + 1e-6))
        time, steps = self.time[part], self.steps[part]
        offsets = np.cumsum(steps, axis=0) - steps[time <= fixed_at].sum(axis=0)
        pieces = np.cumsum(np.linalg.norm(steps, axis=1) > _OTHER_VEHICLE)
        own = pieces == pieces[time <= fixed_at].max(initial=0)
        return Path(time[own], (self.positions[part] - offsets)[own], np.zeros_like(steps[own]), self.length)


def _run_starts(marks: np.ndarray) -> np.ndarray:
    runs = np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)
    return runs[runs[:, 1] - runs[:, 0] >= _FEWEST_REPORTED, 0]


def _clipped_samples(time: np.ndarray, lon: np.ndarray, noise: float, dt: float) -> int:
    """How many of the last samples follow a change of speed that no car can make.

    As a vehicle leaves a camera's picture its box shrinks, and the box's centre moves at half the speed.
    """
    span = max(round(_SUDDEN / dt), 1)
    corners = np.flatnonzero(np.abs(time - time[-1:]) <= _LONGEST_CLIPPING)
    corners = corners[(corners >= span) & (corners < len(time) - 1)]
    before, after = corners - span, np.minimum(corners + span, len(time) - 1)
    earlier, later = np.abs(time[corners] - time[before]), np.abs(time[after] - time[corners])
    slowing = np.abs(lon[corners] - lon[before]) / earlier - np.abs(lon[after] - lon[corners]) / later
    possible = _GREATEST_ACCELERATION * (earlier + later) / 2 + _PLAIN * noise * (1 / earlier + 1 / later)
    if not np.any(slowing > possible):
        return 0
    return len(time) - int(corners[np.argmax(slowing - possible)])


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
    mended = (positions - np.cumsum(steps, axis=0))[:, 1]
    for rows in (np.flatnonzero(kept), np.flatnonzero(kept)[::-1]):
        if clipped := _clipped_samples(time[rows], mended[rows], noise[1], dt):
            kept[rows[-clipped:]] = False
            faults.append((time[rows[-clipped]], "clipped"))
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


def _leaps(paths: dict[str, Path], steps: list[_Step]) -> np.ndarray:
    """The size of each step that goes a long way sideways, with no break along the road; 0 for the others."""
    sideways, along = np.abs([paths[step.vehicle].steps[step.row] for step in steps]).reshape(-1, 2).T
    return sideways * ((sideways > _LEAP) & (along == 0))


def _are_a_simulators(leaps: np.ndarray) -> bool:
    """A tracker's faults are few and unlike; instant lane changes are many, and all as wide as a lane."""
    alike = np.sum(np.abs(leaps / np.median(leaps[leaps > 0]) - 1) < _ALIKE) if leaps.any() else 0
    return bool(alike >= max(_FEWEST_ALIKE, _MOSTLY * len(leaps)))


def _is_steady_around(path: Path, row: int) -> bool:
    return bool(np.median(np.abs(np.diff(path.positions[max(row - 4, 0) : row + 4, 0]))) < _STEADY)


def checked_paths(tracks: Tracks) -> tuple[dict[str, Path], list[Fault], bool]:
    """Each vehicle's path on one road; the faults in order of time; and whether the tracks are a simulator's."""
    paths, faults = {}, []
    for vehicle, length in zip(tracks.vehicles, tracks.lengths, strict=True):
        rows = np.asarray(tracks.of(vehicle))
        positions = np.column_stack([rows["lat"], rows["lon"]])
        if tracks.source.simulated:
            seen = np.isfinite(positions).all(axis=1)
            path = Path(rows["time"][seen], positions[seen], np.zeros_like(positions[seen]), length)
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
    if _are_a_simulators(leaps := _leaps(paths, lone)):
        return checked_paths(tracks.described(simulated=True))
    instant = [
        leap > 0 and _is_steady_around(paths[step.vehicle], step.row) for step, leap in zip(lone, leaps, strict=True)
    ]
    for step, is_instant in zip(lone, instant, strict=True):
        if is_instant and sum(instant) >= _FEWEST_INSTANT:
            paths[step.vehicle].steps[step.row] = 0.0
        else:
            faults.append(Fault(step.vehicle, step.time, "step"))
    return paths, sorted(faults, key=lambda fault: fault.time), tracks.source.simulated
