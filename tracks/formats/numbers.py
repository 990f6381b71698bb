"""Numbers as people write them: decimal commas, thousands separators, and many words for "missing"."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..tracks import TrackError

MISSING = ["", "nat", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "?"]
_SEPARATORS = {".": "[, '\u2019]", ",": "[. '\u2019]"}  # of thousands, by the decimal mark
Where = Callable[[int], str]  # names a row, for a message


def _normalised(cells: Any) -> Any:
    """Missing ones are null."""
    text = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(cells, "NFKC")))
    return pc.if_else(pc.is_in(text, pa.array(MISSING)), None, pc.replace_substring(text, "\u2212", "-"))


def _are_numbers(text: Any, mark: str) -> np.ndarray:
    whole = rf"(\d+|[1-9]\d?\d?({_SEPARATORS[mark]}\d\d\d)+)"
    number = rf"^[-+]?({whole}(\{mark}\d*)?|\{mark}\d+)(e[-+]?\d+)?$"
    return np.asarray(pc.match_substring_regex(text, number).fill_null(True))


def decimal_marks(columns: Mapping[str, Any], where: Where) -> dict[str, str]:
    """Of each column: the one mark with which all its cells are numbers, or else that of the other columns."""
    if not any(pc.any(pc.match_substring(cells, ",")).as_py() for cells in columns.values()):
        return {}
    marks = {}
    for name, cells in columns.items():
        counts = [[_are_numbers(text, mark).sum() for mark in ".,"] for text in map(_normalised, cells.chunks)]
        with_point, with_comma = np.sum(counts, axis=0)
        if with_point != with_comma:
            marks[name] = "." if with_point > with_comma else ","
    shown = set(marks.values())
    for name in (name for name in columns if name not in marks):
        # As in 1,234, which passes only if every other column has decimal commas.
        doubtful = {mark: pc.index(pc.match_substring(columns[name], mark), True).as_py() for mark in ".,"}
        for mark, row in doubtful.items():
            if row >= 0 and shown != {mark}:
                raise TrackError(
                    f"{where(row)}: cannot tell the decimal mark from the thousands separator in {name} "
                    f"({columns[name][row].as_py()!r}). Save the file with one decimal mark and no thousands separators"
                )
    return dict.fromkeys(columns, shown.pop()) | marks if len(shown) == 1 else marks


def numbers_in(name: str, cells: Any, mark: str, where: Where) -> np.ndarray:
    if mark == ".":
        with suppress(pa.ArrowInvalid):  # Most columns need no cleaning, which takes thirty times as long.
            return np.asarray(cells.cast(pa.float64()))
    numbers: list[np.ndarray] = []
    for text in map(_normalised, cells.chunks):  # in parts, to spare memory
        if not (are_numbers := _are_numbers(text, mark)).all():
            row = sum(map(len, numbers)) + int(are_numbers.argmin())
            raise TrackError(f"{where(row)}: {name} is {cells[row].as_py()[:40]!r}, which is not a number")
        plain = pc.replace_substring(pc.replace_substring_regex(text, rf"^\+|{_SEPARATORS[mark]}", ""), mark, ".")
        numbers.append(np.asarray(plain.cast(pa.float64())))
    return np.concatenate([[], *numbers])
