"""`read_tracks`: any supported source, recognised by its content."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from gzip import BadGzipFile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .formats.columns import TOO_MANY
from .formats.delimited import TITLE_LINES, TextTable, tracks_of
from .formats.encodings import container_of, lines_of, unpacked
from .formats.layouts import Wanted, wanted
from .formats.vissim import as_a_table
from .formats.workbook import read_workbook
from .formats.xml import read_map, read_xml
from .site import Site, checked_area
from .tracks import MOST_ROWS, TrackError, Tracks, checked_edges

_CHUNK = 1 << 22  # bytes
_ROW_MARKS = {"text": (b"\n", b"\r"), "xml": (b"<vehicle ",)}


@contextmanager
def blamed_on(source: Any) -> Iterator[None]:
    """Errors in reading name their source."""
    try:
        yield
    except (EOFError, zlib.error, BadGzipFile) as error:
        raise TrackError(f"{source}: the compressed data are broken or cut short: {error}") from None
    except TrackError as error:
        raise TrackError(f"{source}: {error}") from None


def _check_size(path: Path, marks: Sequence[bytes]) -> None:
    """Counting rows is a hundred times quicker than reading them."""
    counts = dict.fromkeys(marks, 0)
    with path.open("rb") as raw:
        file = unpacked(raw)
        while chunk := file.read(_CHUNK):
            counts = {mark: count + chunk.count(mark) for mark, count in counts.items()}
            if max(counts.values()) > MOST_ROWS + TITLE_LINES:
                raise TrackError(TOO_MANY)


def _read_file(path: Path, mapping: Wanted) -> Tracks:
    with path.open("rb") as raw, blamed_on(path):
        file = unpacked(raw)
        container = container_of(file)
        if container in _ROW_MARKS and path.is_file():  # A pipe can be read only once.
            _check_size(path, _ROW_MARKS[container])
        if container == "text":
            table = TextTable(as_a_table(lines_of(file)), mapping)
            return tracks_of(table.reader, table.rows(), path)
        if container == "workbook":
            return read_workbook(file, mapping, path)
        if container == "parquet":
            from .formats.arrow import read_parquet

            return read_parquet(file, mapping, path)
        if mapping.columns or mapping.units:
            raise TrackError("columns and units apply to tables, not to XML")
        return read_xml(file, mapping.site)


def read_tracks(
    path: Any,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str | float] | None = None,
    lane_edges: Sequence[float] | None = None,
    map: str | PathLike[str] | None = None,
    area: Any = None,
) -> Tracks:
    """Read a `time,vehicle,lat,lon` table, NGSIM, highD, exiD, INTERACTION, SUMO FCD, Vissim or CommonRoad.

    The result's `notes` say what the source was taken to be, and what was left out.

    Args:
        path: A text, Parquet, .xlsx or XML file, gzipped or not; a pandas, Polars or Arrow table; or a dict of columns.
        columns: For any other table, the column that holds each of "time", "vehicle", and either "lat" and "lon"
            or world coordinates "x" and "y"; optionally "lane", "road", "length" and "type".
        units: For those roles, a unit ("ms", "ft", "deg", ...) or a factor to seconds or metres.
        lane_edges: In metres, in place of the file's.
        map: A Lanelet2 file, whose lanes are taken.
        area: Only what lies within is read: two opposite corners, or a polygon's, as (x, y) or (lon, lat).
    """
    edges, site = checked_edges(lane_edges), Site()
    if map is not None:
        if edges:
            raise TrackError("give a map or lane edges, not both")
        with Path(map).open("rb") as file, blamed_on(map):
            site = read_map(unpacked(file))
    mapping = wanted(columns, units)._replace(site=site._replace(area=checked_area(area)))
    if isinstance(path, str | PathLike):
        found = _read_file(Path(path), mapping)
    else:
        from .formats.arrow import read_frame

        found = read_frame(path, mapping)
    return (found if found.source.fitted_axes else _on_site(found, mapping.site)).with_lane_edges(edges)


def _on_site(tracks: Tracks, site: Site) -> Tracks:
    """For a source that is in road coordinates already."""
    if site.lanelets:
        raise TrackError("a map needs world coordinates, and these positions are across and along the road")
    if site.area is None:
        return tracks
    return tracks.with_rows(tracks.rows[site.holds(np.column_stack([tracks.rows.lon, tracks.rows.lat]))])


def is_source(thing: Any) -> bool:
    """Whether it is for `read_tracks`, rather than an array."""
    return isinstance(thing, str | PathLike | Mapping) or hasattr(thing, "columns")
