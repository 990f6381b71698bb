"""Tables whose columns have types: Parquet files, data frames, and dicts of columns."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from ..tracks import MOST_ROWS, Labels, TrackError, Tracks
from ..units import TIME_UNITS
from .columns import TOO_MANY, Cells, ColumnReader, Seconds
from .format import TEXT_ROLES
from .layouts import Wanted, not_recognised, recognise


def _as_array(values: Any) -> Any:
    if hasattr(values, "to_arrow"):
        values = values.to_arrow()
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        try:
            values = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # of mixed types
            values = pa.array(
                [None if value is None or value != value else str(value) for value in values], pa.string()
            )
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    return values.cast(values.type.value_type) if pa.types.is_dictionary(values.type) else values


def _floats(column: Any) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _cells(role: str, column: Any) -> Cells:
    kind = column.type
    if role in TEXT_ROLES:
        coded = column.dictionary_encode(null_encoding="encode")
        names = ["" if name is None or name != name else str(name) for name in coded.dictionary.to_pylist()]
        return Labels(coded.indices.to_numpy(), names)
    if pa.types.is_temporal(kind):
        if role != "time" or not hasattr(kind, "unit"):
            raise TrackError(f"{role} cannot be of the type {kind}")
        ticks = column.cast(pa.int32() if pa.types.is_time32(kind) else pa.int64())
        return Seconds(np.round(_floats(ticks) * TIME_UNITS[kind.unit], 6))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return _floats(column)
    return column.cast(pa.large_string()).fill_null("").to_pylist()


def _read(header: Sequence[Any], column_of: Callable[[Any], Any], mapping: Wanted, path: Path | None) -> Tracks:
    names = ["_".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name) for name in header]
    if not (layout := recognise(names, mapping)) or not layout.has_header:
        raise not_recognised([names], mapping)
    arrays = {role: _as_array(column_of(header[place])) for role, place in layout.places.items()}
    rows, *other_lengths = set(map(len, arrays.values()))
    if other_lengths:
        raise TrackError("the columns must have one length")
    if rows > MOST_ROWS:
        raise TrackError(TOO_MANY)
    reader = ColumnReader(layout, "row")
    cells = {role: _cells(role, array) for role, array in arrays.items()}
    return reader.tracks([reader.read(cells, range(1, rows + 1))] if rows else [], path)


def read_parquet(file: BinaryIO, mapping: Wanted, path: Path) -> Tracks:
    try:
        source = pyarrow.parquet.ParquetFile(file, page_checksum_verification=True)
        if source.metadata.num_rows > MOST_ROWS:
            raise TrackError(TOO_MANY)
        return _read(source.schema_arrow.names, lambda name: source.read([name], False)[name], mapping, path)
    except (pa.ArrowException, OSError, UnicodeError, KeyError) as error:
        raise TrackError(f"cannot read this Parquet file, which may be damaged: {str(error).strip()}") from None


def _with_its_index(frame: Any) -> Any:
    """pandas may hold time or ids in the index."""
    index = frame.index
    if index.name is None and index.dtype.kind in "mM":
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def read_frame(frame: Any, mapping: Wanted) -> Tracks:
    if hasattr(frame, "reset_index") and hasattr(frame, "columns"):
        frame = _with_its_index(frame)
    elif hasattr(frame, "collect_schema") and hasattr(frame, "collect"):  # Polars's lazy frame
        frame = frame.collect()
    if isinstance(frame, Mapping):
        header = list(frame)
    elif hasattr(frame, "column_names") or hasattr(frame, "columns"):
        header = list(frame.column_names if hasattr(frame, "column_names") else frame.columns)
    elif isinstance(frame, np.ndarray) and frame.dtype.names:
        header = list(frame.dtype.names)
    else:
        raise TrackError(f"tracks are read from a path, a data frame or a dict of columns, not {type(frame).__name__}")
    try:
        return _read(header, lambda name: frame[name], mapping, None)
    except (pa.ArrowException, TypeError) as error:
        raise TrackError(f"cannot read these columns: {error}") from None
