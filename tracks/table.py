"""Tables, delimited or Parquet, as the columns that a layout names."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import Any, BinaryIO

import numpy as np

from .layouts import TEXT_ROLES, Layout, Wanted, not_recognised, recognise
from .numbers import NumberReader
from .tracks import MOST_ROWS, Labels, TrackError

Columns = dict[str, Any]  # by role: an array in metres or seconds, or Labels
Row = tuple[int, tuple[str, ...]]  # a line number, and the cells that the layout names
_TITLE_LINES = 100
_BATCH = 100_000
_TOO_MANY = f"there are more than {MOST_ROWS:,} rows; split the file"


def _cells(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        return (line.replace('"', "").split() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


class TextTable:
    """Reads up to the header at once, and the rows only when asked, so it serves a stream too."""

    def __init__(self, lines: Iterator[str], mapping: Wanted) -> None:
        tried = []
        for number, line in enumerate(islice(lines, _TITLE_LINES), 1):
            for delimiter in ",;\t| ":
                header = next(_cells([re.sub(r"\s+(?=[(\[])|^#\s*", "", line)], delimiter), [])
                if layout := recognise(header, mapping):
                    self.layout, self._delimiter, self._header = layout, delimiter, header
                    self._lines = lines if layout.has_header else chain([line], lines)
                    self._above = number - (not layout.has_header)
                    self._numbers = NumberReader("." if layout.format == "ngsim" and delimiter in ", " else None)
                    self._names: dict[str, dict[str, int]] = {role: {} for role in TEXT_ROLES}
                    return
                tried += [header] * bool(line.strip())
        raise not_recognised(tried, mapping)

    def rows(self) -> Iterator[Row]:
        width = len(self._header) - (self._header[-1].strip() == "")
        pick = itemgetter(*self.layout.places.values())
        again, number = pick(self._header) if self.layout.has_header else None, self._above
        needed = max(self.layout.places.values()) + 1
        try:
            for number, cells in enumerate(_cells(self._lines, self._delimiter), self._above + 1):
                if len(cells) != width or not cells[0].strip() or cells[0][0] == "#":
                    if not "".join(cells).strip(" \x1a") or (cells[0].startswith("#") and len(cells) != width):
                        continue
                    if "".join(cells[width:]).strip():
                        hint = " Decimal commas need quotes or another separator." * (self._delimiter == ",")
                        raise TrackError(f"line {number} has {len(cells)} fields, but the header has {width}.{hint}")
                    if len(cells) < needed and self._delimiter == " ":
                        raise TrackError(f"line {number} has only {len(cells)} fields; write nan for a missing value")
                    cells += [""] * (width - len(cells))
                if "\n" in cells[-1] and cells[-1].count(self._delimiter) >= width:
                    raise TrackError(f"line {number} opens a quote that it does not close")
                if (picked := pick(cells)) != again:
                    yield number, picked
        except csv.Error as error:
            raise TrackError(f"line {number + 1}: {error}; is a quote left open?") from None

    def columns(self, rows: Sequence[Row]) -> Columns:
        """Label codes hold across calls."""
        lines, cells = zip(*rows, strict=True)
        by_role = dict(zip(self.layout.places, zip(*cells, strict=True), strict=True))
        columns: Columns = self._numbers.read({r: c for r, c in by_role.items() if r not in TEXT_ROLES}, lines)
        for role in set(by_role) & set(TEXT_ROLES):
            names = self._names[role]
            codes = np.array([names.setdefault(cell.strip(), len(names)) for cell in by_role[role]])
            columns[role] = Labels(codes, list(names))
        return _checked(self.layout, columns, lines, "line")

    def read(self) -> Columns:
        batches: list[Columns] = []
        rows = self.rows()
        while batch := list(islice(rows, _BATCH)):
            if len(batches) * _BATCH >= MOST_ROWS:
                raise TrackError(_TOO_MANY)
            batches.append(self.columns(batch))
        if not batches:
            raise TrackError("there is a header, but there are no samples")
        return {
            role: Labels(np.concatenate([b[role].codes for b in batches]), last.names)
            if role in TEXT_ROLES
            else np.concatenate([b[role] for b in batches])
            for role, last in batches[-1].items()
        }


def _checked(layout: Layout, columns: Columns, places: Any, noun: str) -> Columns:
    """Scaled, and without the rows that are about no vehicle."""
    codes, names = columns["vehicle"]
    nameless = codes == (names.index("") if "" in names else -1)
    timeless = np.isnan(columns["frame" if "frame" in columns else "time"])
    placed = np.any([np.isfinite(columns[role]) for role in ("lat", "lon", "x", "y") if role in columns], axis=0)
    for role, absent in (("vehicle", nameless), ("time", timeless)):
        if np.any(absent & placed):
            raise TrackError(f"{noun} {places[np.argmax(absent & placed)]} has a position but no {role}")
    keep = ~(nameless | timeless)
    return {
        role: column._replace(codes=column.codes[keep])
        if role in TEXT_ROLES
        else column[keep] * layout.scales.get(role, 1.0)
        for role, column in columns.items()
    }


def read_parquet(file: BinaryIO, mapping: Wanted) -> tuple[Layout, Columns]:
    import pyarrow as pa
    import pyarrow.parquet

    columns: Columns = {}
    try:
        source = pyarrow.parquet.ParquetFile(file)
        header = source.schema_arrow.names
        if not (layout := recognise(header, mapping)) or not layout.has_header:
            raise not_recognised([header], mapping)
        if source.metadata.num_rows > MOST_ROWS:
            raise TrackError(_TOO_MANY)
        table = source.read(columns=list({header[place] for place in layout.places.values()}))
        for role, place in layout.places.items():
            column = table[header[place]].combine_chunks()
            if role in TEXT_ROLES:
                coded = column.cast(pa.string()).fill_null("").dictionary_encode()
                columns[role] = Labels(coded.indices.to_numpy(), coded.dictionary.to_pylist())
            elif pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
                ticks = column.cast(pa.int64()).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
                columns[role] = (
                    ticks / {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[column.type.unit] / layout.scales.get(role, 1.0)
                )
            else:
                columns[role] = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowException as error:
        raise TrackError(f"cannot read this Parquet file: {error}") from None
    return layout, _checked(layout, columns, range(1, len(table) + 1), "row")
