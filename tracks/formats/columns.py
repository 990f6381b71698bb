"""The typing step that every table passes: from cells to metres, seconds and labels.

Cells are an Arrow table with a column for each of the layout's roles, and one with each row's number in the source.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..tracks import MOST_ROWS, Labels, TrackError, Tracks, clean_id
from ..units import DEGREE, TIME_UNITS, unix_time_unit
from .format import TEXT_ROLES, Columns, Table, kinds_in, rows_of
from .layouts import ColumnMap
from .numbers import Where, decimal_marks, numbers_in
from .plain import OF_VEHICLE, PLAIN, READ_AS_PLAIN, lengthened
from .times import seconds_in

NUMBER = "number"
TOO_MANY = f"there are more than {MOST_ROWS:,} rows; split the file"
_AXES = ("lat", "lon", "x", "y")
_LARGEST = 1e19


def _labels(cells: Any) -> Labels:
    coded = cells.combine_chunks().dictionary_encode(null_encoding="encode")
    names = ["" if name is None or name != name else clean_id(name) for name in coded.dictionary.to_pylist()]
    cleaned = pa.array(names, pa.string()).dictionary_encode()
    return Labels(np.asarray(cleaned.indices, int)[coded.indices], cleaned.dictionary.to_pylist())


def _is_on_the_clock(cells: pa.Table) -> bool:
    """Whether times are written as dates or times of day."""
    is_text = "time" in cells.column_names and cells["time"].type == pa.string()
    return is_text and bool(pc.any(pc.match_substring(cells["time"], ":")).as_py())


def _where(layout: ColumnMap, cells: pa.Table) -> Where:
    return lambda row: f"{layout.noun} {cells[NUMBER][row % len(cells)]}"


def with_decimal_marks(layout: ColumnMap, cells: pa.Table) -> ColumnMap:
    """Those that these cells show."""
    other_roles = {*TEXT_ROLES, *layout.decimal_marks, *["time"] * _is_on_the_clock(cells)}
    texts = {role: cells[role] for role in layout.places if role not in other_roles and cells[role].type == pa.string()}
    return layout._replace(decimal_marks=decimal_marks(texts, _where(layout, cells)) | layout.decimal_marks)


def typed(layout: ColumnMap, cells: pa.Table, path: Path | None = None) -> Table:
    marks, where = with_decimal_marks(layout, cells).decimal_marks, _where(layout, cells)
    notes, units = [f"Read as {layout.format.name}.", *layout.notes], dict(layout.units)
    columns: Columns = {}
    for role, column in ((role, cells[role]) for role in layout.places):
        if role in TEXT_ROLES:
            columns[role] = _labels(column)
        elif role == "time" and _is_on_the_clock(cells):
            columns[role], units[role] = seconds_in(column, where, notes), 1.0
        elif pa.types.is_temporal(column.type):
            if role != "time" or not hasattr(column.type, "unit"):
                raise TrackError(f"{role} cannot be of the type {column.type}")
            ticks = np.asarray(column.cast(pa.int32() if pa.types.is_time32(column.type) else pa.int64()), float)
            columns[role], units[role] = np.round(ticks * TIME_UNITS[column.type.unit], 6), 1.0
        else:
            is_text = column.type == pa.string()
            values = numbers_in(role, column, marks.get(role, "."), where) if is_text else np.asarray(column, float)
            if np.any(huge := np.abs(values) > _LARGEST):
                raise TrackError(f"{where(int(huge.argmax()))}: {role} is out of range")
            if role == "time" and role not in units and layout.format is PLAIN and (unit := unix_time_unit(values)):
                units[role] = TIME_UNITS[unit]
                notes.append(f"Times were read as Unix time in {unit}.")
            factor = units.get(role, layout.format.scales.get(role, 1.0))
            columns[role] = values * (1.0 if factor == DEGREE else factor)
    columns = _of_vehicles(lengthened(columns) if layout.is_wide else columns, layout, cells, notes)
    stated = {role.partition(OF_VEHICLE)[0]: factor for role, factor in units.items()}
    return Table(columns, stated, notes, path, layout.site, _is_on_the_clock(cells))


def _of_vehicles(columns: Columns, layout: ColumnMap, cells: pa.Table, notes: list[str]) -> Columns:
    """Without the rows that are about no vehicle."""
    placed = np.any([np.isfinite(columns[role]) for role in _AXES if role in columns], axis=0)
    nameless = ~columns["vehicle"].marks(bool)
    timeless = np.isnan(columns["frame" if "frame" in columns else "time"])
    for role, absent in (("vehicle", nameless), ("time", timeless)):
        if np.any(absent & placed):
            raise TrackError(f"{_where(layout, cells)(int(np.argmax(absent & placed)))} has a position but no {role}")
    empty = nameless | timeless
    if empty.any():
        count = empty.reshape(-1, len(cells)).any(axis=0).sum()
        notes.append(f"Rows without a vehicle's position were left out: {count:,}.")
    return rows_of(columns, ~(empty | ~placed) if layout.is_wide else ~empty)


def tracks_of(layout: ColumnMap, cells: pa.Table, path: Path | None = None) -> Tracks:
    if not len(cells):
        raise TrackError("there is a header, but there are no samples")
    table = typed(layout, cells, path)
    del cells  # A large file's text need not outlive its numbers.
    pa.default_memory_pool().release_unused()
    if not len(table.columns["vehicle"].codes):
        raise TrackError("there are no vehicle samples")
    found = layout.format.to_tracks(table)
    return found.described(
        notes=(*table.notes, *found.notes),
        has_fronts=table.notes[0] != READ_AS_PLAIN,
        kinds=kinds_in(table.columns),
        on_the_clock=table.is_on_the_clock,
    )
