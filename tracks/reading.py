"""`read_tracks`: any supported file, recognised by its content."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from gzip import BadGzipFile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from . import simulators, surveys
from .geometry import from_world, told_apart
from .lanes import edges_from_labels
from .layouts import Layout, wanted
from .table import Columns, TextTable, read_parquet
from .text import encoding_of, lines_of, unpacked
from .tracks import Labels, TrackError, Tracks, checked_edges


@contextmanager
def blamed_on(source: Any) -> Iterator[None]:
    """Errors in reading name their source."""
    try:
        yield
    except (EOFError, zlib.error, BadGzipFile) as error:
        raise TrackError(f"{source}: the compressed data are broken or cut short: {error}") from None
    except TrackError as error:
        raise TrackError(f"{source}: {error}") from None


def is_table(file: Any) -> bool:
    """Whether it is delimited text, rather than XML or Parquet."""
    start = file.peek(256)[:256]
    return not start.startswith(b"PAR1") and not start.decode(encoding_of(start), "ignore").lstrip().startswith("<")


def assemble(layout: Layout, columns: Columns, path: Path) -> Tracks:
    if not len(columns["vehicle"].codes):
        raise TrackError("there are no vehicle samples")
    if layout.format == "ngsim":
        return surveys.ngsim(columns)
    if layout.format == "highd":
        return surveys.highd(columns, path)
    if layout.format == "sumo":
        return simulators.sumo(columns)
    lane, road = columns.get("lane"), columns.get("road")
    if "x" in columns:
        return from_world(
            columns["time"],
            columns["vehicle"],
            np.column_stack([columns["x"], columns["y"]]),
            lane,
            road,
            length=columns.get("length"),
        )
    lat, road = columns["lat"], road or Labels(np.zeros(len(columns["lat"]), int), [""])
    edges = (
        {
            name: edges_from_labels(lat[road.codes == code], lane.codes[road.codes == code])
            for code, name in enumerate(road.names)
        }
        if lane
        else {}
    )
    return Tracks(
        columns["time"],
        told_apart(columns["vehicle"], road),
        lat,
        columns["lon"],
        lane_edges=edges,
        road=road,
        length=columns.get("length"),
    )


def read_tracks(
    path: str | PathLike[str],
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str | float] | None = None,
    lane_edges: Sequence[float] | None = None,
) -> Tracks:
    """Read a `time,vehicle,lat,lon` table, NGSIM, highD, SUMO FCD or CommonRoad; gzipped or not.

    Args:
        columns: For any other CSV or Parquet file, the column that holds each of "time", "vehicle", and either
            "lat" and "lon" or world coordinates "x" and "y"; optionally "lane", "road" and "length".
        units: For those roles, a unit ("ms", "ft", ...) or a factor to seconds or metres.
        lane_edges: In metres, in place of the file's.
    """
    mapping, edges = wanted(columns, units), checked_edges(lane_edges)
    with Path(path).open("rb") as raw, blamed_on(path):
        file = unpacked(raw)
        if is_table(file):
            table = TextTable(lines_of(file), mapping)
            tracks = assemble(table.layout, table.read(), Path(path))
        elif file.peek(4).startswith(b"PAR1"):
            tracks = assemble(*read_parquet(file, mapping), Path(path))
        elif columns or units:
            raise TrackError("columns and units apply to CSV and Parquet files, not to XML")
        else:
            tracks = simulators.read_xml(file)
    if edges:
        tracks._edges = dict.fromkeys(tracks._edges, edges)
    return tracks
