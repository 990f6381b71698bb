"""Is this road traffic? Every use of tracks as traffic passes through `as_traffic`.

It reads what is unambiguous, with a note, and otherwise refuses with the likely cause. Reading alone refuses none of
this, since a user's own game may have any scale.
"""

import numpy as np

from .geometry import common_drift
from .notes import say
from .tracks import Edges, Labels, TrackError, Tracks
from .units import (
    FOOT,
    LENGTH_UNITS,
    TIME_UNITS,
    are_degrees,
    brisk_speed,
    moves_backwards,
    unix_time_unit,
    unwrapped_clock,
    velocities,
)
from .world import from_degrees

# Limits that hold whatever units were stated.
_LONGEST_INTERVAL = 2.5  # s between samples; a lane change is over in two such
_FASTEST = 100.0  # m/s
_WIDEST_LANE = 7.0  # m
_OFF_ROAD_SHARE = 0.9  # of the samples
# Limits beyond which a unit is in doubt, until it is stated.
_DOUBTFUL_SPEED = 55.0  # m/s: 200 km/h, or 60 km/h in feet
_SHORTEST_INTERVAL = 0.004  # s between samples
_STANDING = 0.1  # m/s
_FRAMES_SPEED = 7.0  # m/s: traffic seems slower than this if whole frames are taken for seconds
_FEET_LANES = np.arange(8.5, 14.0, 0.25)  # widths
_LANE_PATTERN = 0.6  # from 0 for positions that ignore lanes of some width, to 1 for all at their centres
_USED_LANE = 0.05  # of the samples
_WIDEST_ROAD = 80.0  # m
_ASKEW = 1.0  # m by which all vehicles may drift sideways together
_FEWEST_DRIFTING = 2  # vehicles; twice as many where the lanes are known
_LIKELY_SPEEDS = (4.0, 45.0)  # m/s, for suggesting a unit
_MOST_SAMPLED = 50_000  # lateral positions that are tried against lane widths


def _with_columns(tracks: Tracks, time: np.ndarray, lon: np.ndarray, road: Labels, edges: dict) -> Tracks:
    rows = tracks.rows
    vehicle, length = Labels(rows.vehicle, tracks.vehicles), tracks.lengths[rows.vehicle]
    found = Tracks(time, vehicle, rows.lat, lon, lane_edges=edges, road=road, length=length)
    return found.described(**tracks.source._asdict())


def _in_metres_and_seconds(tracks: Tracks) -> Tracks:
    """A reader has done this already, but a `Tracks` may have been made by hand."""
    rows = tracks.rows
    source = tracks.source
    notes = list(tracks.notes)
    time = rows.time
    if not source.sure_of_time and (unit := unix_time_unit(time)):
        time = time * TIME_UNITS[unit]
        notes.append(f"Times were read as Unix time in {unit}.")
    time, points = unwrapped_clock(time, rows.vehicle, notes), np.column_stack([rows.lon, rows.lat])
    if not source.sure_of_lengths and are_degrees(time, rows.vehicle, points):
        vehicle, length = Labels(rows.vehicle, tracks.vehicles), tracks.lengths[rows.vehicle]
        found = from_degrees(time, vehicle, points, road=tracks.road_column, length=length)
        found = found.with_lane_edges(tracks.lane_edges)
        return found.described(notes=(*notes, *found.notes))
    if len(notes) == len(tracks.notes):
        return tracks
    return _with_columns(tracks, time, rows.lon, tracks.road_column, tracks.edges_by_road).described(notes=tuple(notes))


def _position_flag(tracks: Tracks, unit: str) -> str:
    return f"--units x={unit},y={unit}" if tracks.source.fitted_axes else f"--units lat={unit},lon={unit}"


def _likely_unit(tracks: Tracks, interval: float, speed: float) -> str:
    """A flag with which the speeds would be usual ones."""
    slowest, fastest = _LIKELY_SPEEDS
    for unit in ("ft", "cm", "mm", "km") if _SHORTEST_INTERVAL < interval <= _LONGEST_INTERVAL else ():
        if slowest < speed * LENGTH_UNITS[unit] < fastest:
            return f"Positions may be in {unit}: add {_position_flag(tracks, unit)}"
    for unit in ("ms", "us", "ns", "min", "h", "days"):
        fits = _SHORTEST_INTERVAL < interval * TIME_UNITS[unit] <= _LONGEST_INTERVAL
        if fits and _STANDING < speed / TIME_UNITS[unit] < _FASTEST / FOOT:
            return f"Time may be in {unit}: add --units time={unit}"
    return f"Give the units, as in {_position_flag(tracks, 'ft')},time=ms; a number is a factor to metres or seconds"


def check_pace(tracks: Tracks) -> None:
    """The sample rate and the speeds."""
    rows = tracks.rows
    source = tracks.source
    interval = tracks.sample_interval
    velocity = velocities(rows.time, rows.vehicle, np.column_stack([rows.lat, rows.lon]))
    if not len(velocity):
        raise TrackError("no vehicle has two samples; does the vehicle column hold ids, and the time column times?")
    speed = brisk_speed(velocity)
    advice = _likely_unit(tracks, interval, speed)
    if interval > _LONGEST_INTERVAL:
        raise TrackError(f"samples are {interval:.3g} s apart, too far to follow a lane change. {advice}")
    if speed > _FASTEST:
        raise TrackError(f"vehicles move at {speed:.3g} m/s, which is no road traffic. {advice}")
    if not source.sure_of_time and interval < _SHORTEST_INTERVAL:
        raise TrackError(f"samples are only {interval:.2g} s apart. {advice}; if they really are, add --units time=s")
    if not source.sure_of_time and speed < _FRAMES_SPEED and np.all(rows.time % 1 == 0):
        raise TrackError(
            f"times are whole numbers, and vehicles crawl at {speed:.2g} m/s. Time may count frames: add the seconds "
            "for each, as in --units time=0.04, or else --units time=s"
        )
    if not source.sure_of_lengths and not _STANDING < speed < _DOUBTFUL_SPEED:
        raise TrackError(
            f"vehicles move at {speed:.3g} m/s, which is unlikely. {advice}; if they really do, "
            f"add {_position_flag(tracks, 'm')}"
        )


def _feet_lane_width(road: Tracks, needs_crossing: bool) -> float | None:
    """The lanes' width, if vehicles keep to lanes as wide as they are in feet."""
    known = np.isfinite(road.rows.lat)
    lat, cars = road.rows.lat[known], road.rows.vehicle[known]
    patterns = np.exp(2j * np.pi * lat[:: len(lat) // _MOST_SAMPLED + 1, None] / _FEET_LANES).mean(axis=0)
    best = np.abs(patterns).argmax()
    place = lat / _FEET_LANES[best] - np.angle(patterns[best]) / (2 * np.pi)
    lane, is_central = np.round(place), np.abs(place - np.round(place)) < 0.25
    lanes, counts = np.unique(lane[is_central], return_counts=True)
    side_by_side = np.any(np.diff(lanes[counts > _USED_LANE * len(lat)]) == 1)
    crossed = np.any((np.diff(cars[is_central]) == 0) & (np.diff(lane[is_central]) != 0))
    is_in_feet = abs(patterns[best]) > _LANE_PATTERN and side_by_side and (crossed or not needs_crossing)
    return float(_FEET_LANES[best]) if is_in_feet else None


def _check_lanes(road: Tracks, edges: Edges | None) -> None:
    """For one direction of one road."""
    rows, source = road.rows, road.source
    lat = rows.lat[np.isfinite(rows.lat)]
    if not len(lat):
        return
    if not source.sure_of_axes:
        across, along = map(
            brisk_speed, velocities(rows.time, rows.vehicle, np.column_stack([rows.lat, rows.lon])).T[..., None]
        )
        drift = common_drift(rows.lat, rows.lon, rows.vehicle, _FEWEST_DRIFTING * (2 if edges else 1))
        if (across > along and np.ptp(lat) > 2 * _WIDEST_LANE) or drift > _ASKEW:
            raise TrackError(
                "the vehicles all move along lat, so the road does not run along lon. Map the two position columns as "
                "x and y instead, as in --columns x=x,y=y or x=lon,y=lat, and the road's direction is fitted"
            )
    if road.lane_edges and (width := np.median(np.diff(road.lane_edges))) > _WIDEST_LANE:
        raise TrackError(f"the lanes are {width:.3g} m wide; --lane-edges takes metres")
    if not source.sure_of_lengths:
        if feet := _feet_lane_width(road, needs_crossing=edges is not None):
            raise TrackError(
                f"vehicles keep to lanes about {feet:.0f} m wide. Positions may be in ft: add "
                f"{_position_flag(road, 'ft')}; if they are metres, add {_position_flag(road, 'm')}"
            )
        if edges is None and (extent := np.ptp(np.quantile(lat, [0.02, 0.98]))) > _WIDEST_ROAD:
            raise TrackError(
                f"vehicles are spread over {extent:.0f} m across the road. Give the units, as in "
                f"{_position_flag(road, 'ft')}, or tell roads apart with --columns road=NAME"
            )
    if edges and np.mean((lat < edges[0]) | (lat > edges[-1])) > _OFF_ROAD_SHARE and not source.fitted_axes:
        raise TrackError(
            f"the vehicles are outside the lanes: lat runs from {lat.min():.4g} to {lat.max():.4g} m, and the lanes "
            f"from {edges[0]:g} to {edges[-1]:g} m. Check --lane-edges and --units"
        )


def _by_direction(tracks: Tracks) -> Tracks:
    """With `lon` negated where it falls. Where a road has traffic both ways, those vehicles get one of their own."""
    rows, road = tracks.rows, tracks.road_column
    backwards = moves_backwards(rows.time, rows.vehicle, rows.lon)[rows.vehicle]
    if not backwards.any():
        return tracks
    two_way = set(road.codes[backwards].tolist()) & set(road.codes[~backwards].tolist())
    opposite = [f"{name} opposite".strip() if code in two_way else name for code, name in enumerate(road.names)]
    split = Labels(road.codes + len(road.names) * backwards, [*road.names, *opposite])
    edges = {name: tracks.edges_by_road[old] for name, old in zip(split.names, [*road.names] * 2, strict=True)}
    mirrored = frozenset(opposite[code] for code in np.unique(road.codes[backwards]))
    note = f"Vehicles that travel towards lower lon: {len(np.unique(rows.vehicle[backwards])):,}."
    found = _with_columns(tracks, rows.time, np.where(backwards, -rows.lon, rows.lon), split, edges)
    return found.described(notes=(*tracks.notes, note), mirrored=mirrored)


def as_traffic(tracks: Tracks, default_edges: Edges | None = None) -> Tracks:
    """In metres and seconds, with `lon` rising on every road; or a `TrackError`. What is new in its notes is said."""
    if tracks.source.checked:
        return tracks
    found = _in_metres_and_seconds(tracks)
    check_pace(found)
    found = _by_direction(found)
    for road in found.roads().values():
        _check_lanes(road, road.lane_edges or default_edges)
    say(found.notes[len(tracks.notes) :])
    return found.described(checked=True)
