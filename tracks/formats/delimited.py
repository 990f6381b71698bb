"""Tables of text, with any usual separator and a title above the header."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..tracks import MOST_ROWS, TrackError
from .columns import NUMBER, TOO_MANY
from .layouts import ColumnMap, Wanted, not_recognised, recognise
from .ngsim import NGSIM

Row = tuple[int, list[str]]  # a line's number, and its cells
TITLE_LINES = 100  # that may stand above the header
_BATCH = 100_000  # lines
_LAST, _SURPLUS = "last cell", "surplus cell"  # the one under the header's last name, and the one after it


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        return (line.replace('"', "").split() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


class _AsFile(io.TextIOBase):
    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines

    def read(self, _: int | None = -1) -> str:
        return "".join(islice(self._lines, 1000))


def _header_in(lines: Iterator[str], mapping: Wanted) -> tuple[int, str, str, list[str], ColumnMap]:
    """Its line's number and text, the delimiter, the names, and their layout."""
    tried = []
    for number, line in enumerate(islice(lines, TITLE_LINES), 1):
        for delimiter in ",;\t| " if line.strip() else ():
            tried.append(next(_split([re.sub(r"\s+(?=[(\[])|^#\s*", "", line)], delimiter), []))
            if layout := recognise(tried[-1], mapping):
                return number, line, delimiter, tried[-1], layout
    raise not_recognised(tried, mapping)


class TextTable:
    """Reads up to the header at once, and the rest only when asked: whole, or for a stream row by row."""

    def __init__(self, lines: Iterator[str], mapping: Wanted, *, allows_side_notes: bool = False) -> None:
        number, line, self._delimiter, self._header, self.layout = _header_in(lines, mapping)
        if self.layout.format is NGSIM and self._delimiter in ", ":  # Its portal quotes thousands separators.
            self.layout = self.layout._replace(decimal_marks=dict.fromkeys(self.layout.places, "."))
        self._first_number = number + self.layout.has_header
        self._width = len(self._header) - (self._header[-1].strip() == "")
        self._places = self.layout.places | {_LAST: self._width - 1, _SURPLUS: self._width}
        self._allows_side_notes = allows_side_notes
        rest = lines if self.layout.has_header else chain([line], lines)
        self._lines = ("\n" if line.startswith("#") and self._is_comment(line) else line for line in rest)

    def _is_comment(self, line: str) -> bool:
        return len(next(_split([line], self._delimiter))) != self._width

    def whole(self) -> pa.Table:
        """The cells of every sample, by role."""
        import pandas

        names = self._delimiter.join(map(str, range(self._width + 1))) + "\n"
        batches = [self.cells_of([])]
        try:
            for batch in pandas.read_csv(
                _AsFile(chain([names], self._lines)),
                sep=r"\s+" if self._delimiter == " " else self._delimiter,
                usecols=list(set(self._places.values())),
                index_col=False,
                dtype=object,
                na_filter=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                chunksize=_BATCH,
            ):
                if len(batches) * _BATCH > MOST_ROWS + _BATCH:
                    raise TrackError(TOO_MANY)
                columns = {role: batch[str(place)] for role, place in self._places.items()}
                batches.append(self._samples(columns, batch.index + self._first_number))
        except pandas.errors.ParserError as error:
            cause = str(error).rpartition("error: ")[2]
            raise TrackError(f"{cause} below the header; is a quote left open?") from None
        return pa.concat_tables(batches)

    def rows(self) -> Iterator[Row]:
        """As they arrive. pandas takes a thousand times as long to split a single line."""
        try:
            for number, cells in enumerate(_split(self._lines, self._delimiter), self._first_number):
                yield number, cells + [""] * (self._width + 1 - len(cells))
        except csv.Error as error:
            raise TrackError(f"{error}; is a quote left open?") from None

    def cells_of(self, rows: Sequence[Row]) -> pa.Table:
        columns = {role: [cells[place] for _, cells in rows] for role, place in self._places.items()}
        return self._samples(columns, [number for number, _ in rows])

    def _samples(self, columns: dict[str, Any], numbers: Any) -> pa.Table:
        """Without empty rows and repeated headers."""
        cells = {role: pc.utf8_trim(pa.array(each, pa.string()), " \t\x1a") for role, each in columns.items()}
        last, surplus = cells.pop(_LAST), cells.pop(_SURPLUS)
        is_empty = [pc.equal(each, "") for each in cells.values()]
        is_header = [pc.equal(each, self._header[self._places[role]].strip()) for role, each in cells.items()]
        is_sample = ~np.asarray(reduce(pc.and_, is_empty)) & ~(np.all(is_header, axis=0) & self.layout.has_header)

        hint = " Decimal commas need quotes or another separator." * (self._delimiter == ",")
        holds_rows = np.asarray(pc.count_substring(last, self._delimiter)) >= self._width
        faults = {
            f"has more fields than the header's {self._width}.{hint}": np.asarray(pc.not_equal(surplus, ""))
            & (not self._allows_side_notes),
            "has too few fields; write nan for a missing value": np.any(is_empty, axis=0) & (self._delimiter == " "),
            "opens a quote that it does not close": holds_rows & np.asarray(pc.match_substring(last, "\n")),
        }
        for fault, has_it in faults.items():
            if np.any(has_it & is_sample):
                raise TrackError(f"line {numbers[np.argmax(has_it & is_sample)]} {fault}")
        return pa.table(cells | {NUMBER: np.asarray(numbers, np.int32)}).filter(is_sample)
