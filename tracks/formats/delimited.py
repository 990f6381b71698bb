"""Tables of text, with any usual separator and a title above the header."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path

from ..tracks import MOST_ROWS, TrackError, Tracks
from .columns import BATCH, TOO_MANY, ColumnReader, decimal_mark_of
from .format import Columns
from .layouts import Wanted, not_recognised, recognise

Row = tuple[int, tuple[str, ...]]  # a line number, and the cells that the layout names
TITLE_LINES = 100  # that may stand above the header


def _cells(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        return (line.replace('"', "").split() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def typed(reader: ColumnReader, rows: Sequence[Row]) -> Columns:
    places, cells = zip(*rows, strict=True)
    return reader.read(dict(zip(reader.layout.places, zip(*cells, strict=True), strict=True)), places)


def tracks_of(reader: ColumnReader, rows: Iterator[Row], path: Path | None = None) -> Tracks:
    batches: list[Columns] = []
    while batch := list(islice(rows, BATCH)):
        if len(batches) * BATCH >= MOST_ROWS:
            raise TrackError(TOO_MANY)
        batches.append(typed(reader, batch))
    return reader.tracks(batches, path)


class TextTable:
    """Reads up to the header at once, and the rows only when asked, so it serves a stream too."""

    def __init__(self, lines: Iterator[str], mapping: Wanted) -> None:
        tried = []
        for number, line in enumerate(islice(lines, TITLE_LINES), 1):
            for delimiter in ",;\t| ":
                header = next(_cells([re.sub(r"\s+(?=[(\[])|^#\s*", "", line)], delimiter), [])
                if layout := recognise(header, mapping):
                    self.layout = layout
                    self._delimiter = delimiter
                    self._header = header
                    self.reader = ColumnReader(layout, "line", decimal_mark_of(layout, delimiter))
                    self._lines = lines if layout.has_header else chain([line], lines)
                    self._above = number if layout.has_header else number - 1
                    return
                if line.strip():
                    tried.append(header)
        raise not_recognised(tried, mapping)

    def rows(self) -> Iterator[Row]:
        width = len(self._header) - (self._header[-1].strip() == "")
        pick = itemgetter(*self.layout.places.values())
        header_again = pick(self._header) if self.layout.has_header else None
        number = self._above
        try:
            for number, cells in enumerate(_cells(self._lines, self._delimiter), self._above + 1):
                if len(cells) != width or not cells[0].strip() or cells[0][0] == "#":
                    if not "".join(cells).strip(" \x1a") or (cells[0].startswith("#") and len(cells) != width):
                        continue
                    self._fill(cells, width, number)
                if "\n" in cells[-1] and cells[-1].count(self._delimiter) >= width:
                    raise TrackError(f"line {number} opens a quote that it does not close")
                if (picked := pick(cells)) != header_again:
                    yield number, picked
        except csv.Error as error:
            raise TrackError(f"line {number + 1}: {error}; is a quote left open?") from None

    def _fill(self, cells: list[str], width: int, number: int) -> None:
        if "".join(cells[width:]).strip():
            hint = " Decimal commas need quotes or another separator." if self._delimiter == "," else ""
            raise TrackError(f"line {number} has {len(cells)} fields, but the header has {width}.{hint}")
        if self._delimiter == " " and len(cells) <= max(self.layout.places.values()):
            raise TrackError(f"line {number} has only {len(cells)} fields; write nan for a missing value")
        cells += [""] * (width - len(cells))
