"""Excel's .xlsx workbooks. The first sheet that holds tracks is read, as the text that Excel would export."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import openpyxl

from ..tracks import TrackError, Tracks
from .columns import tracks_of
from .delimited import TextTable
from .layouts import NotRecognisedError, Wanted

_MOST_BYTES = 2_000_000_000  # unpacked
_SHEET_ROWS = 1_048_576  # Excel's own limit


def _as_lines(sheet: Any) -> Iterator[str]:
    sheet.reset_dimensions()  # Many programs write them wrongly.
    for values in islice(sheet.values, _SHEET_ROWS):
        csv.writer(line := io.StringIO(), quoting=csv.QUOTE_ALL).writerow(values)
        yield line.getvalue()


def _read(book: Any, mapping: Wanted, path: Path) -> Tracks:
    tables, refusals = {}, []
    for sheet in book.worksheets:
        try:
            tables[sheet.title] = TextTable(_as_lines(sheet), mapping, allows_side_notes=True)
        except NotRecognisedError as refusal:
            refusals.append(refusal)
    if not tables:
        raise max(refusals, key=lambda refusal: refusal.columns_found)
    (name, table), *others = tables.items()
    layout = table.layout._replace(noun="row")
    if others:
        note = f"Only the sheet {name!r} was read; tracks are on {', '.join(repr(name) for name, _ in others)} too."
        layout = layout._replace(notes=(*layout.notes, note))
    return tracks_of(layout, table.whole(), path)


def read_workbook(file: BinaryIO, mapping: Wanted, path: Path) -> Tracks:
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
