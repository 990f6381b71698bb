"""Excel's .xlsx workbooks. The first sheet that holds tracks is read."""

import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO

from ..tracks import TrackError, Tracks
from .columns import ColumnReader
from .delimited import TITLE_LINES, Row, tracks_of
from .layouts import ColumnMap, Wanted, not_recognised, recognise

_MOST_BYTES = 2_000_000_000  # unpacked
_SHEET_ROWS = 1_048_576  # Excel's own limit


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        return f"0:{value.total_seconds():f}"
    return "" if value is None else str(value)


def _rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Many programs write them wrongly.
    for number, values in enumerate(islice(sheet.iter_rows(values_only=True), _SHEET_ROWS), 1):
        if any(cells := [_text(value) for value in values]):
            yield number, cells


def _table_in(sheet: Any, mapping: Wanted, tried: list[list[str]]) -> tuple[ColumnMap, Iterator[Row]] | None:
    rows = _rows(sheet)
    for number, header in islice(rows, TITLE_LINES):
        if layout := recognise(header, mapping):
            rows = rows if layout.has_header else chain([(number, header)], rows)
            places, again = list(layout.places.values()), header if layout.has_header else None
            return layout, (
                (number, tuple(cells[place] if place < len(cells) else "" for place in places))
                for number, cells in rows
                if cells != again
            )
        tried.append(header)
    return None


def _read(book: Any, mapping: Wanted, path: Path) -> Tracks:
    tried: list[list[str]] = []
    tables = {sheet.title: table for sheet in book.worksheets if (table := _table_in(sheet, mapping, tried))}
    if not tables:
        raise not_recognised(tried, mapping)
    (name, (layout, rows)), *others = tables.items()
    if others:
        note = f"Only the sheet {name!r} was read; tracks are on {', '.join(repr(name) for name, _ in others)} too."
        layout = layout._replace(notes=(*layout.notes, note))
    return tracks_of(ColumnReader(layout, "row"), rows, path)


def read_workbook(file: BinaryIO, mapping: Wanted, path: Path) -> Tracks:
    import openpyxl

    try:
        with zipfile.ZipFile(file) as archive:
            if not any(name.endswith("workbook.xml") for name in archive.namelist()):
                raise TrackError("this is a zip archive, but no .xlsx workbook; unpack it, or save the tracks as CSV")
            if sum(part.file_size for part in archive.infolist()) > _MOST_BYTES:
                raise TrackError(f"this workbook unpacks to over {_MOST_BYTES / 1e9:g} GB; save the tracks as CSV")
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # on styles that it does not know
            return _read(openpyxl.load_workbook(file, read_only=True, data_only=True), mapping, path)
    except TrackError:
        raise
    except Exception as error:  # Damage shows as any of a dozen errors of zipfile, zlib and the XML parser.
        raise TrackError(f"cannot read this workbook, which may be damaged: {error}") from None
