"""A file, handed to the reader of its kind."""

from pathlib import Path

from ..site import Site
from ..tracks import MOST_ROWS, TrackError, Tracks
from .columns import TOO_MANY, tracks_of
from .delimited import TITLE_LINES, TextTable
from .files import LOOKAHEAD, container_of, lines_of, opened
from .layouts import Wanted
from .vissim import as_a_table
from .xml import read_map, read_xml

_ROW_MARKS = {"text": (b"\n", b"\r"), "xml": (b"<vehicle ",)}


def _check_size(path: Path) -> None:
    """Counting rows is a hundred times quicker than reading them."""
    with opened(path) as file:
        counts = dict.fromkeys(_ROW_MARKS.get(container_of(file), ()), 0)
        while counts and (chunk := file.read(LOOKAHEAD)):
            counts = {mark: count + chunk.count(mark) for mark, count in counts.items()}
            if max(counts.values()) > MOST_ROWS + TITLE_LINES:
                raise TrackError(TOO_MANY)


def read_file(path: Path, mapping: Wanted) -> Tracks:
    if path.is_file():  # A pipe can be read only once.
        _check_size(path)
    with opened(path) as file:
        container = container_of(file)
        if container == "text":
            table = TextTable(as_a_table(lines_of(file)), mapping)
            return tracks_of(table.layout, table.whole(), path)
        if container == "workbook":
            from .workbook import read_workbook

            return read_workbook(file, mapping, path)
        if container == "parquet":
            from .frames import read_parquet

            return read_parquet(file, mapping, path)
        if mapping.columns or mapping.units:
            raise TrackError("columns and units apply to tables, not to XML")
        return read_xml(file, mapping.site)


def read_map_file(path: Path) -> Site:
    with opened(path) as file:
        return read_map(file)
