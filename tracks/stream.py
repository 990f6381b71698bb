"""Tracks that arrive row by row."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .formats.columns import tracks_of, typed, with_decimal_marks
from .formats.delimited import Row, TextTable
from .formats.files import container_of, lines_of, unpacked
from .formats.layouts import Wanted
from .formats.plain import PLAIN
from .notes import say
from .tracks import MOST_ROWS, MOST_STEPS, Source, TrackError, Tracks, clean_id
from .units import following_on, unwrapped_clock

_OPENING_STEPS = 5  # steps in which every vehicle must appear
_RECENT_SECONDS = 1.0
_EVERY_ROW = 64  # rows after each of which the opening is looked at; later, at each doubling


class Sample(NamedTuple):
    vehicles: tuple[str, ...]
    time: float
    positions: np.ndarray


class Stream:
    """Yields a step once every vehicle has reported it, or a later row has come.

    Rows that are out of order from the start, as in a file sorted by vehicle, are read to the end first.
    """

    def __init__(self, file: Any, mapping: Wanted, dt: float, vehicles: list[str] | None = None) -> None:
        file = unpacked(file)
        if container_of(file) != "text":
            raise TrackError("XML, Parquet and workbooks cannot be streamed; give the file's path")
        self._table, self._dt = TextTable(lines_of(file), mapping), dt
        self.source = Source()  # of the first rows, once they have come
        if self._table.layout.format is not PLAIN or "lat" not in self._table.layout.places:
            raise TrackError("only time, vehicle, lat and lon can be streamed; give the file's path")
        self._wanted = vehicles and {clean_id(vehicle) for vehicle in vehicles}

    def _rows(self) -> Iterator[Row]:
        place = self._table.layout.places["vehicle"]
        return (row for row in self._table.rows() if not self._wanted or clean_id(row[1][place]) in self._wanted)

    def _tracks(self, rows: list[Row]) -> Tracks:
        if not len(cells := self._table.cells_of(rows)):
            raise TrackError("there are no samples of those vehicles" if self._wanted else "there are no samples")
        tracks = tracks_of(self._table.layout, cells)
        if tracks.source.in_degrees:
            raise TrackError("the positions are degrees, and the road's direction needs them all; give the file's path")
        self.source = tracks.source
        say(tracks.notes[1:])
        return tracks.select(self._wanted) if self._wanted else tracks

    def _opening(self, rows: Iterator[Row]) -> tuple[list[Row], bool]:
        """The first rows, and whether more may follow in order."""
        opening: list[Row] = []
        for row in rows:
            opening.append(row)
            if len(opening) > MOST_ROWS:
                raise TrackError(f"more than {MOST_ROWS:,} rows came out of order or for one vehicle only")
            if len(opening) > _OPENING_STEPS and (len(opening) <= _EVERY_ROW or len(opening).bit_count() == 1):
                columns = typed(self._table.layout, self._table.cells_of(opening)).columns
                codes, names = columns["vehicle"]
                time = unwrapped_clock(columns["time"], codes, []) if len(codes) else columns["time"]
                present = {clean_id(names[code]) for code in set(codes)}
                in_order = np.all(np.diff(time) > -self._dt / 2)
                called = in_order and len(time) and np.ptp(time) > (_OPENING_STEPS - 0.5) * self._dt
                if called and len(present) >= max(len(self._wanted or ()), 2):
                    return opening, True
        return opening, False

    def _later_samples(self, opening: list[Row], rows: Iterator[Row]) -> Iterator[tuple[int, str, float, float, float]]:
        """(line, vehicle, time, lat, lon). Each row is read with the sample before it, as its date may need that."""
        table = self._table
        layout = with_decimal_marks(table.layout, table.cells_of(opening))
        time = typed(layout, table.cells_of(opening)).columns["time"][-1]
        previous = next(row for row in opening[::-1] if len(typed(layout, table.cells_of([row])).columns["time"]))
        for row in rows:
            pair = typed(layout, table.cells_of([previous, row])).columns
            if len(pair["time"]) == 2:
                previous, time, (codes, names) = row, time + np.diff(pair["time"])[0], pair["vehicle"]
                yield row[0], names[codes[1]], time, pair["lat"][1], pair["lon"][1]

    def __iter__(self) -> Iterator[Sample]:
        rows = self._rows()
        opening, live = self._opening(rows)
        tracks = self._tracks(opening)
        vehicles = tracks.vehicles
        origin = float(tracks.times[0])
        dt = self._dt
        if not live:
            yield from (Sample(vehicles, *step) for step in zip(*tracks.on_grid(dt), strict=True))
            return
        recent = [(time, vehicles[car], lat, lon) for time, car, lat, lon in tracks.rows.tolist()]
        done = 0

        def steps_until(end: int) -> Iterator[Sample]:
            nonlocal done
            if end > done:
                seen = Tracks(*zip(*recent, strict=True))
                grid = np.full((end - done, len(vehicles), 2), np.nan)
                known = seen.on_grid(dt, origin + done * dt)[1][: len(grid)]
                grid[: len(known), [vehicles.index(name) for name in seen.vehicles]] = known
                yield from (Sample(vehicles, origin + (done + step) * dt, sample) for step, sample in enumerate(grid))
                done = end
                recent[:] = [row for row in recent if row[0] >= origin + done * dt - max(_RECENT_SECONDS, 2 * dt)]

        def complete() -> int:
            """How many steps can gain no nearer sample."""
            newest = {name: (time - origin) / dt for time, name, *_ in sorted(recent, key=lambda row: row[0])}
            everyone = int(np.floor(min(newest.values()) + 1e-3)) + 1 if len(newest) == len(vehicles) else 0
            return max(everyone, int(np.floor(max(newest.values()) + 0.5)))

        yield from steps_until(complete())
        for line, name, time, lat, lon in self._later_samples(opening, rows):
            time = following_on(time, origin + done * dt)
            step = (time - origin) / dt
            if name not in vehicles:
                raise TrackError(
                    f"line {line}: vehicle {name} was not there at the start; list the vehicles with --vehicles"
                )
            if step < done - 1.5:
                raise TrackError(f"line {line}: time goes back to {time:.10g} s; only a file may be out of order")
            if step > done + MOST_STEPS:
                raise TrackError(f"line {line}: time jumps to {time:.10g} s, over {MOST_STEPS * dt:g} s ahead")
            recent.append((time, name, lat, lon))
            yield from steps_until(complete())
        yield from steps_until(int(np.floor((max(row[0] for row in recent) - origin) / dt + 0.5)) + 1)
