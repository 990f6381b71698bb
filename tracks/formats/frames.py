"""Tables whose columns have types: Parquet files, data frames, and dicts of columns."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas
import pyarrow as pa
import pyarrow.parquet

from ..tracks import MOST_ROWS, TrackError, Tracks
from .columns import NUMBER, TOO_MANY, tracks_of
from .layouts import Wanted, not_recognised, recognise


def _as_cells(column: Any) -> Any:
    """Numbers and times keep their types, and all else becomes text."""
    if not isinstance(column, pa.ChunkedArray):
        series = pandas.Series(column)
        column = pa.array(series.astype("string") if series.dtype.kind == "O" else series)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_temporal(column.type):
        return column
    return column.cast(pa.string()).fill_null("")


def _read(header: Sequence[Any], column_of: Callable[[Any], Any], mapping: Wanted, path: Path | None) -> Tracks:
    names = ["_".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name) for name in header]
    if not (layout := recognise(names, mapping)) or not layout.has_header:
        raise not_recognised([names], mapping)
    cells = {role: _as_cells(column_of(header[place])) for role, place in layout.places.items()}
    rows, *other_lengths = set(map(len, cells.values()))
    if other_lengths:
        raise TrackError("the columns must have one length")
    if rows > MOST_ROWS:
        raise TrackError(TOO_MANY)
    return tracks_of(layout._replace(noun="row"), pa.table(cells | {NUMBER: np.arange(1, rows + 1)}), path)


def read_parquet(file: BinaryIO, mapping: Wanted, path: Path) -> Tracks:
    try:
        source = pyarrow.parquet.ParquetFile(file, page_checksum_verification=True)
        if source.metadata.num_rows > MOST_ROWS:
            raise TrackError(TOO_MANY)
        return _read(source.schema_arrow.names, lambda name: source.read([name], False)[name], mapping, path)
    except (pa.ArrowException, OSError, UnicodeError, KeyError) as error:
        raise TrackError(f"cannot read this Parquet file, which may be damaged: {str(error).strip()}") from None


def _with_its_index(frame: pandas.DataFrame) -> pandas.DataFrame:
    """pandas may hold time or ids in the index."""
    if frame.index.name is None and frame.index.dtype.kind in "mM":
        frame = frame.rename_axis("time")
    return frame.reset_index([name for name in frame.index.names if name is not None and name not in frame.columns])


def read_frame(frame: Any, mapping: Wanted) -> Tracks:
    try:
        if isinstance(frame, pandas.DataFrame) or (isinstance(frame, np.ndarray) and frame.dtype.names):
            frame = _with_its_index(pandas.DataFrame(frame))
        elif not isinstance(frame, Mapping):
            table = pa.table(frame.collect() if hasattr(frame, "collect") else frame)  # Polars's may be lazy.
            frame = dict(zip(table.column_names, table.columns, strict=True))
    except (TypeError, ValueError):
        kind = type(frame).__name__
        raise TrackError(f"tracks are read from a path, a data frame or a dict of columns, not {kind}") from None
    try:
        return _read(list(frame), frame.__getitem__, mapping, None)
    except TrackError:
        raise
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise TrackError(f"cannot read these columns: {error}") from None
