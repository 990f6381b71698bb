"""The typing step that every table passes: from cells to metres, seconds and labels."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..tracks import MOST_ROWS, Labels, TrackError, Tracks, clean_id
from ..units import DEGREE, TIME_UNITS, unix_time_unit
from .format import TEXT_ROLES, Columns, Table, kinds_in, rows_of
from .layouts import ColumnMap
from .ngsim import NGSIM
from .numbers import LARGEST, MISSING, NumberReader
from .plain import OF_VEHICLE, PLAIN, READ_AS_PLAIN, lengthened
from .times import TimeReader, is_written_time

BATCH = 100_000  # rows that are held as text at once
TOO_MANY = f"there are more than {MOST_ROWS:,} rows; split the file"
_AXES = ("lat", "lon", "x", "y")


class Seconds(NamedTuple):
    """Times that a source held as such."""

    values: np.ndarray


Cells = Sequence[str] | np.ndarray | Labels | Seconds


class ColumnReader:
    """Reads one table, batch by batch. What one batch shows of labels, decimal marks and dates holds for the next."""

    def __init__(self, layout: ColumnMap, noun: str, decimal: str | None = None) -> None:
        self.layout, self._noun = layout, noun
        self._notes = [f"Read as {layout.format.name}.", *layout.notes]
        self._units = dict(layout.units)
        self._numbers, self._times = NumberReader(noun, decimal), TimeReader(self._notes)
        self._times_are_written = self._is_on_the_clock = False
        self._names: dict[str, dict[str, int]] = {role: {} for role in TEXT_ROLES}
        self._empty: set[int] = set()  # the places of rows about no vehicle

    def read(self, cells: Mapping[str, Any], places: Sequence[int]) -> Columns:
        """`cells` has `Cells` for each of the layout's roles, and `places` their line or row numbers."""
        columns: Columns = {role: self._labels(role, each) for role, each in cells.items() if role in TEXT_ROLES}
        if (seconds := self._seconds(cells.get("time"), places)) is not None:
            columns["time"], self._units["time"], self._is_on_the_clock = seconds, 1.0, self._times_are_written
        numbers = {role: each for role, each in cells.items() if role not in columns}
        texts = {role: each for role, each in numbers.items() if not isinstance(each, np.ndarray)}
        for role, values in (numbers | self._numbers.read(texts, places)).items():
            if np.any(huge := np.abs(values) > LARGEST):
                raise TrackError(f"{self._noun} {places[huge.argmax()]}: {role} is out of range")
            columns[role] = self._scaled(role, values)
        if self.layout.is_wide:
            columns = lengthened(columns)
        return self._of_vehicles(columns, places)

    def _labels(self, role: str, cells: Sequence[str] | Labels) -> Labels:
        known = self._names[role]
        if isinstance(cells, Labels):
            return Labels(self._labels(role, cells.names).codes[cells.codes], list(known))
        codes = {cell: known.setdefault(clean_id(cell), len(known)) for cell in dict.fromkeys(cells)}
        return Labels(np.array([codes[cell] for cell in cells], int), list(known))

    def _seconds(self, cells: Any, places: Sequence[int]) -> np.ndarray | None:
        """None if the times are plain numbers."""
        if cells is None or isinstance(cells, np.ndarray):
            return None
        if isinstance(cells, Seconds):
            return cells.values
        self._times_are_written = self._times_are_written or is_written_time("".join(cells))
        if not self._times_are_written:
            return None
        stripped = (" ".join(cell.split()) for cell in cells)
        return self._times.read(["" if cell.lower() in MISSING else cell for cell in stripped], places, self._noun)

    def _scaled(self, role: str, values: np.ndarray) -> np.ndarray:
        is_unstated_time = role == "time" and role not in self._units and self.layout.format is PLAIN
        if is_unstated_time and (unit := unix_time_unit(values)):
            self._units[role] = TIME_UNITS[unit]
            self._notes.append(f"Times were read as Unix time in {unit}.")
        factor = self._units.get(role, self.layout.format.scales.get(role, 1.0))
        return values if factor == DEGREE else values * factor

    def _of_vehicles(self, columns: Columns, places: Sequence[int]) -> Columns:
        """Without the rows that are about no vehicle."""
        placed = np.any([np.isfinite(columns[role]) for role in _AXES if role in columns], axis=0)
        nameless = ~columns["vehicle"].marks(bool)
        timeless = np.isnan(columns["frame" if "frame" in columns else "time"])
        for role, absent in (("vehicle", nameless), ("time", timeless)):
            if np.any(absent & placed):
                place = places[int(np.argmax(absent & placed)) % len(places)]
                raise TrackError(f"{self._noun} {place} has a position but no {role}")
        empty = nameless | timeless
        self._empty.update(places[row % len(places)] for row in np.flatnonzero(empty).tolist())
        return rows_of(columns, ~(empty | ~placed) if self.layout.is_wide else ~empty)

    def tracks(self, batches: Sequence[Columns], path: Path | None = None) -> Tracks:
        if not batches:
            raise TrackError("there is a header, but there are no samples")
        columns: Columns = {
            role: Labels(np.concatenate([batch[role].codes for batch in batches]), last.names)
            if isinstance(last, Labels)
            else np.concatenate([batch[role] for batch in batches])
            for role, last in batches[-1].items()
        }
        if not len(columns["vehicle"].codes):
            raise TrackError("there are no vehicle samples")
        notes = list(self._notes)
        if self._empty:
            notes.append(f"Rows without a vehicle's position were left out: {len(self._empty):,}.")
        units = {role.partition(OF_VEHICLE)[0]: factor for role, factor in self._units.items()}
        found = self.layout.format.to_tracks(Table(columns, units, notes, path, self.layout.site))
        facts = {"kinds": kinds_in(columns), "on_the_clock": self._is_on_the_clock}
        return found.described(notes=(*notes, *found.notes), has_fronts=notes[0] != READ_AS_PLAIN, **facts)


def decimal_mark_of(layout: ColumnMap, delimiter: str) -> str | None:
    """NGSIM's portal quotes thousands separators, which elsewhere could be decimal commas."""
    return "." if layout.format is NGSIM and delimiter in ", " else None
