"""Numbers as people write them: decimal commas, thousands separators, and many words for "missing"."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ..tracks import TrackError

LARGEST = 1e19
MISSING = frozenset(["", "nat", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "?"])
_CLEANING = str.maketrans(
    {"\u2212": "-", "'": None, "\u2019": None, "\xa0": None, "\u202f": None, " ": None, "\t": None}
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_OTHER = {",": ".", ".": ","}


def _decimal_mark(cell: str) -> str | None:
    """The mark that this cell proves to be the decimal one. "1,234" proves nothing."""
    marks = [character for character in cell if character in ",."]
    if not marks:
        return None
    if not _GROUPED[marks[-1]].fullmatch(cell):
        return marks[-1]
    return _OTHER[marks[-1]] if len(marks) > 1 else None


class NumberReader:
    """Reads one file's columns, batch by batch, and remembers what they showed about the decimal mark."""

    def __init__(self, noun: str, decimal: str | None = None) -> None:
        self._noun, self._decimal = noun, decimal
        self._marks: dict[str, set[str]] = defaultdict(set)

    def read(self, columns: Mapping[str, Sequence[str]], lines: Sequence[int]) -> dict[str, np.ndarray]:
        texts = {name: "\n".join(cells) for name, cells in columns.items()}
        plain = not any("," in text for text in texts.values()) and not any(
            "," in marks for marks in self._marks.values()
        )
        if not plain and not self._decimal:
            for name, cells in columns.items():
                self._marks[name] |= set(filter(None, (_decimal_mark(cell.translate(_CLEANING)) for cell in cells)))
        numbers = {}
        for name, cells in columns.items():
            mark = self._decimal or ("." if plain else self._mark_of(name, cells, lines))
            try:
                if mark == "," or "_" in texts[name]:
                    raise ValueError
                numbers[name] = np.array(
                    [cell.replace(",", "") for cell in cells] if "," in texts[name] else cells, float
                )
            except ValueError:
                numbers[name] = np.array(
                    [_number(name, cell, mark, self._noun, line) for cell, line in zip(cells, lines, strict=True)]
                )
        return numbers

    def _mark_of(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> str:
        own, anywhere = self._marks[name], set().union(*self._marks.values())
        if len(own) == 1:
            return next(iter(own))
        for cell, line in zip(cells, lines, strict=True):
            marks = set(cell) & {",", "."}
            if marks and (own or marks != anywhere) and (own or "," in marks or "," in anywhere):
                raise TrackError(
                    f"{self._noun} {line}: cannot tell the decimal mark from the thousands separator in {name} "
                    f"({cell!r}). Save the file with one decimal mark and no thousands separators"
                )
        return "," if anywhere == {","} else "."


def _number(name: str, cell: str, mark: str, noun: str, line: int) -> float:
    text = cell.strip()
    if text.lower() in MISSING:
        return np.nan
    try:
        if "_" in text or re.search(r" (?!\d{3}\b)", text):
            raise ValueError
        return float(text.translate(_CLEANING).replace(_OTHER[mark], "").replace(mark, "."))
    except ValueError:
        raise TrackError(f"{noun} {line}: {name} is {cell[:40]!r}, which is not a number") from None
