"""Positions of vehicles over time, in metres, seconds and road coordinates."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

MOST_ROWS = 20_000_000
MOST_STEPS = 100_000  # on one time grid
_MOST_DENSE_CELLS = 50_000_000
_LONGEST_VEHICLE = 100.0  # m
_SPARSEST = 25  # steps between a vehicle's usual samples
_VELOCITY_SPAN = 0.3  # s, on each side of a sample

_ROW = np.dtype([("time", float), ("vehicle", int), ("lat", float), ("lon", float)])
Edges = tuple[float, ...]


class TrackError(ValueError):
    """Tracks, or a file of them, cannot be used."""


class Labels(NamedTuple):
    """A column of text: `names[codes]`."""

    codes: np.ndarray
    names: Sequence[str]

    @classmethod
    def of(cls, values: Any) -> Labels:
        if isinstance(values, Labels):
            return values
        values = np.asarray(values)
        names, codes = np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)
        return cls(codes, [str(name) for name in names])

    @classmethod
    def blank(cls, rows: int) -> Labels:
        return cls(np.zeros(rows, int), [""])

    def renamed(self, name_of: Callable[[str], str]) -> Labels:
        """Names that become equal share a code."""
        new = Labels.of([name_of(name) for name in self.names])
        return Labels(new.codes[self.codes], new.names)

    def marks(self, test: Callable[[str], bool]) -> np.ndarray:
        """For each row: whether its name passes the test."""
        return np.array([test(name) for name in self.names], bool)[self.codes]


class Source(NamedTuple):
    """What is known of where tracks came from."""

    notes: tuple[str, ...] = ()
    sure_of_time: bool = False  # The format or the user gave the unit.
    sure_of_lengths: bool = False
    sure_of_axes: bool = False  # The road is known to run along `lon`.
    fitted_axes: bool = False  # It was fitted to world coordinates.
    in_degrees: bool = False
    simulated: bool = False  # No tracker was involved, so a leap sideways is a lane change.
    split_from: Mapping[str, str] = {}  # for each track that is part of a vehicle's
    mirrored: frozenset[str] = frozenset()  # the roads on which `lon` is the negative of the source's
    has_fronts: bool = False  # The format says which point of a vehicle it records.
    on_the_clock: bool = False  # Its times were dates or times of day.
    edges_are_labelled: bool = False  # They lie between the file's own lanes, which need not be parallel.
    lane_maps: Mapping[str, Any] = {}  # by road, from a map
    kinds: Mapping[str, str] = {}  # each vehicle's type
    checked: bool = False  # It has passed as road traffic.


def as_text(cell: str) -> str:
    """Quoted if a spreadsheet would run it as a formula."""
    return f"'{cell}" if re.match(r"\s*[-+=@]", cell) and not re.fullmatch(r"[-+]?[\d.]+", cell) else cell


def clean_id(name: Any) -> str:
    """Without that quote or control characters. A spreadsheet or a data frame may have turned 7 into 7.0."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(name)).strip()
    text = re.sub(r"^'(?=[-+=@])", "", text)
    return re.sub(r"^(-?\d+)(?!,000$)[.,]0+$", r"\1", text)  # 1,000 is a thousand.


def id_order(name: str) -> tuple[Any, ...]:
    """Numbers by value, before text; within text, car2 before car10."""
    if re.fullmatch(r"[-+]?\d{1,30}(\.\d+)?", name):
        return 0, float(name), name
    return 1, re.sub(r"\d+", lambda digits: digits[0].zfill(30), name), name


def told_apart(vehicle: Labels, road: Labels) -> Labels:
    """An id that occurs on several roads becomes `id@road` on each."""
    pairs, codes = np.unique(vehicle.codes.astype(np.int64) * len(road.names) + road.codes, return_inverse=True)
    cars, roads = np.divmod(pairs, len(road.names))
    shared = np.bincount(cars) > 1
    names = [
        f"{vehicle.names[car]}@{road.names[its]}" if shared[car] else vehicle.names[car]
        for car, its in zip(cars, roads, strict=True)
    ]
    return Labels(codes, names)


class Tracks:
    """One row for each sample, in any order. NaN marks a missing coordinate.

    Args:
        time, vehicle, lat, lon: Columns of one length. `lat` runs across the road, and `lon` along it.
        lane_edges: In metres, if they are known; with `road`, a dict by road.
        road: A column that names each sample's road, where vehicles on different roads never meet.
        length: A column of each sample's vehicle's length in metres, with NaN where it is unknown.

    Attributes:
        vehicles: The ids as text, in order; numerically where they are numbers.
        rows: A record array of (time, vehicle, lat, lon), by vehicle and then time. `vehicle` indexes `vehicles`.
        lengths: Each vehicle's, in the order of `vehicles`; NaN where it is unknown.
    """

    source = Source()

    def __init__(
        self,
        time: ArrayLike,
        vehicle: Any,
        lat: ArrayLike,
        lon: ArrayLike,
        *,
        lane_edges: Sequence[float] | Mapping[str, Any] | None = None,
        road: Any = None,
        length: ArrayLike | None = None,
    ) -> None:
        try:
            numbers = [_seconds(time), np.asarray(lat, float), np.asarray(lon, float)]
        except (AttributeError, TypeError, ValueError):
            raise TrackError("time, lat and lon must be numbers") from None
        codes, names = Labels.of(vehicle)
        if codes.ndim != 1 or any(column.shape != codes.shape for column in numbers):
            raise TrackError("time, vehicle, lat and lon must be columns of one length")
        if len(codes) == 0:
            raise TrackError("there are no samples")
        if not np.isfinite(numbers[0]).all() or np.isinf(numbers[1:]).any():
            raise TrackError("every time must be finite, and every position finite or NaN")
        roads = Labels.blank(len(codes)) if road is None else Labels.of(road)
        if roads.codes.shape != codes.shape:
            raise TrackError("road must be a column as long as the others")
        if len(roads.names) > 1:
            codes, names = told_apart(Labels(codes, names), roads)
        names = [clean_id(name) for name in names]
        self.vehicles = tuple(sorted({names[code] for code in np.unique(codes)}, key=id_order))
        place = {name: index for index, name in enumerate(self.vehicles)}
        cars = np.array([place.get(name, -1) for name in names])[codes]
        order = np.lexsort((numbers[0], cars))
        rows = np.recarray(len(order), _ROW)
        rows.time, rows.vehicle = numbers[0][order], cars[order]
        rows.lat, rows.lon = numbers[1][order], numbers[2][order]
        self.rows = self._without_repeats(rows)
        self._starts = np.searchsorted(self.rows.vehicle, np.arange(len(self.vehicles) + 1))
        self._place = place
        first_rows = order[np.searchsorted(cars[order], np.arange(len(self.vehicles)))]
        self._road_of = [roads.names[code] for code in roads.codes[first_rows]]
        self.lengths = _checked_lengths(length, len(codes))[first_rows]
        by_road = lane_edges if isinstance(lane_edges, Mapping) else dict.fromkeys(self._road_of, lane_edges)
        self.edges_by_road = {
            name: checked_edges(by_road.get(name)) for name in sorted(set(self._road_of), key=id_order)
        }

    def _without_repeats(self, rows: np.recarray) -> np.recarray:
        repeat = np.append(False, (np.diff(rows.time) == 0) & (np.diff(rows.vehicle) == 0))
        later = np.flatnonzero(repeat)
        for name in ("lat", "lon"):
            same = np.isclose(rows[name][later], rows[name][later - 1], rtol=0, atol=1e-6, equal_nan=True)
            if not same.all():
                row = rows[later[np.argmin(same)]]
                raise TrackError(
                    f"vehicle {self.vehicles[row.vehicle]} has two different positions at time {row.time:.10g} s. "
                    "Were times rounded, or two recordings joined?"
                )
        return rows[~repeat].view(np.recarray) if len(later) else rows

    @classmethod
    def from_positions(cls, positions: ArrayLike, dt: float = 0.1, vehicles: Sequence[Any] | None = None) -> Tracks:
        """From an array (steps, N, 2) of `[lat, lon]`, one step every `dt` seconds."""
        array = np.asarray(positions, float)
        if array.shape[2:] != (2,) or (vehicles is not None and len(vehicles) != array.shape[1]):
            raise TrackError(f"positions must have shape (steps, vehicles, 2), not {array.shape}")
        step, car = np.indices(array.shape[:2]).reshape(2, -1)
        names = [str(name) for name in (range(array.shape[1]) if vehicles is None else vehicles)]
        return cls(np.round(step * dt, 9), Labels(car, names), *array.reshape(-1, 2).T)

    def __repr__(self) -> str:
        span = f"{self.rows.time.min():g} to {self.rows.time.max():g} s"
        return f"<Tracks: {len(self.vehicles)} vehicles, {len(self.rows)} samples, {span}>"

    @property
    def vehicle_count(self) -> int:
        """A vehicle whose track is split between roads counts once."""
        return len({self.source.split_from.get(name, name) for name in self.vehicles})

    @property
    def notes(self) -> tuple[str, ...]:
        """What `read_tracks` took the source to be, and what it left out, in sentences."""
        return self.source.notes

    def described(self, **facts: Any) -> Tracks:
        """The same tracks, with these fields of their `source` changed."""
        changed = copy.copy(self)
        changed.source = self.source._replace(**facts)
        return changed

    def with_lane_edges(self, edges: Edges | None) -> Tracks:
        """On every road, if there are any."""
        changed = self.described(edges_are_labelled=False) if edges else copy.copy(self)
        changed.edges_by_road = dict.fromkeys(self.edges_by_road, edges) if edges else self.edges_by_road
        return changed

    @property
    def road_column(self) -> Labels:
        """For `rows`."""
        roads = Labels.of(self._road_of)
        return Labels(roads.codes[self.rows.vehicle], roads.names)

    @property
    def sample_interval(self) -> float:
        """The usual seconds between two samples of one vehicle; NaN if none has two."""
        gaps = np.diff(self.rows.time)[np.diff(self.rows.vehicle) == 0]
        return float(np.median(gaps)) if len(gaps) else np.nan

    @cached_property
    def times(self) -> np.ndarray:
        """Every time at which some vehicle has a sample."""
        return np.unique(self.rows.time)

    @cached_property
    def positions(self) -> np.ndarray:
        """(times, vehicles, 2), with NaN where a vehicle has no sample."""
        if len(self.times) * len(self.vehicles) > _MOST_DENSE_CELLS:
            raise TrackError("these tracks are too large for one array; use `rows`, or `select` a part")
        dense = np.full((len(self.times), len(self.vehicles), 2), np.nan)
        dense[np.searchsorted(self.times, self.rows.time), self.rows.vehicle] = np.column_stack(
            [self.rows.lat, self.rows.lon]
        )
        return dense

    @property
    def lane_edges(self) -> Edges | None:
        """As given by the file or by you. With several roads, ask each of `roads()`."""
        return next(iter(self.edges_by_road.values())) if len(self.edges_by_road) == 1 else None

    def of(self, vehicle: Any) -> np.recarray:
        """One vehicle's rows."""
        index = self._index(vehicle)
        return self.rows[self._starts[index] : self._starts[index + 1]].view(np.recarray)

    def _index(self, vehicle: Any) -> int:
        if (name := clean_id(vehicle)) not in self._place:
            some = ", ".join(self.vehicles[:8]) + (", ..." if len(self.vehicles) > 8 else "")
            raise TrackError(f"there is no vehicle {name}; there are {some}")
        return self._place[name]

    def select(self, vehicles: Iterable[Any] | None = None, start: float = -math.inf, end: float = math.inf) -> Tracks:
        """Some vehicles, from `start` to `end` seconds, both included."""
        chosen = np.asarray(self.rows) if vehicles is None else np.concatenate([self.rows[:0], *map(self.of, vehicles)])
        rows = chosen[(chosen["time"] >= start - 1e-9) & (chosen["time"] <= end + 1e-9)]
        if len(rows) == 0:
            raise TrackError(f"there are no samples from {start:g} to {end:g} s")
        return self.with_rows(rows)

    def with_rows(self, rows: np.ndarray) -> Tracks:
        """Only these of its `rows`."""
        kept, codes = np.unique(rows["vehicle"], return_inverse=True)
        names, roads = (Labels(codes, [labels[car] for car in kept]) for labels in (self.vehicles, self._road_of))
        length = self.lengths[rows["vehicle"]]
        part = Tracks(
            rows["time"], names, rows["lat"], rows["lon"], lane_edges=self.edges_by_road, road=roads, length=length
        )
        return part.described(**self.source._asdict())

    def roads(self) -> dict[str, Tracks]:
        """The tracks of each road: a direction of travel at one site, in one recording."""
        if len(self.edges_by_road) == 1:
            return dict.fromkeys(self.edges_by_road, self)
        members: dict[str, list[str]] = {name: [] for name in self.edges_by_road}
        for vehicle, name in zip(self.vehicles, self._road_of, strict=True):
            members[name].append(vehicle)
        return {name: self.select(vehicles) for name, vehicles in members.items()}

    def on_grid(self, dt: float, origin: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """(times, positions) every `dt` seconds from `origin`, by default the first sample.

        Each step takes the nearest sample within half a step, moved along the local velocity. Interpolating
        instead would invent samples and correlate their noise.
        """
        origin = float(self.times[0]) if origin is None else origin
        steps = (self.times[-1] - origin) / dt
        if (interval := self.sample_interval) > _SPARSEST * dt:
            raise TrackError(
                f"samples are {interval:g} s apart, too far for steps of {dt:g} s. If time is not in seconds, give "
                "its unit, as in --units time=ms"
            )
        if steps >= MOST_STEPS:
            raise TrackError(f"the tracks span {steps * dt:g} s, and the limit is {MOST_STEPS * dt:g} s; select a part")
        grid = np.full((max(int(np.floor(steps + 0.5)), 0) + 1, len(self.vehicles), 2), np.nan)
        for car, vehicle in enumerate(self.vehicles):
            rows = self.of(vehicle)
            for axis, values in enumerate((rows.lat, rows.lon)):
                known = np.isfinite(values)
                _snap(grid[:, car, axis], (rows.time[known] - origin) / dt, values[known], _VELOCITY_SPAN / dt)
        return origin + dt * np.arange(len(grid)), grid


def _seconds(time: Any) -> np.ndarray:
    """From numbers, or from NumPy's, pandas's or Python's dates and durations."""
    values = np.asarray(time)
    if values.dtype == object and values.size and isinstance(values.flat[0], datetime):
        values = np.array([moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in values])
    elif values.dtype == object and values.size and isinstance(values.flat[0], timedelta):
        values = np.array([span.total_seconds() for span in values])
    if values.dtype.kind == "M":
        values = values - np.datetime64(0, "s")
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values.astype(float)


def _snap(column: np.ndarray, at: np.ndarray, values: np.ndarray, span: float) -> None:
    step = np.floor(at + 0.5).astype(int)
    offset, index = step - at, np.arange(len(at))
    before = np.minimum(np.searchsorted(at, at - span), np.maximum(index - 1, 0))
    after = np.maximum(np.searchsorted(at, at + span, side="right") - 1, np.minimum(index + 1, len(at) - 1))
    slope = (values[after] - values[before]) / np.maximum(at[after] - at[before], 1e-9)
    moved = np.where(np.abs(offset) > 1e-3, values + slope * offset, values)
    nearest_first = np.lexsort((np.abs(offset), step))
    steps, first = np.unique(step[nearest_first], return_index=True)
    column[steps[steps >= 0]] = moved[nearest_first[first]][steps >= 0]


def _checked_lengths(length: ArrayLike | None, rows: int) -> np.ndarray:
    """Some files write 0 for a length that they do not know."""
    try:
        lengths = np.broadcast_to(np.asarray(np.nan if length is None else length, float), rows)
    except (TypeError, ValueError):
        raise TrackError("length must be a number, or a column of numbers") from None
    if np.any((lengths < 0) | (lengths > _LONGEST_VEHICLE)):
        raise TrackError(f"vehicles must be from 0 to {_LONGEST_VEHICLE:g} m long; check the unit of length")
    return np.where(lengths > 0, lengths, np.nan)


def checked_edges(edges: Any) -> Edges | None:
    if edges is None:
        return None
    try:
        array = np.asarray(edges, float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 1 or len(array) < 2 or not np.isfinite(array).all() or np.any(np.diff(array) <= 0):
        raise TrackError(f"lane edges must be two or more increasing numbers, not {edges!r}")
    return tuple(array.tolist())
