"""Dates and times of day as people write them, in seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from ..tracks import TrackError

_DAY = 86400
_NEAR_MIDNIGHT = 3600  # s within which two dates are plainly consecutive
_MOMENT = re.compile(
    r"(?P<date>.*?)[\sT_,]*(?<![\d:])(?P<clock>\d+(?::\d+){1,3})(?P<fraction>[.,]\d*)?\s*(?:(?P<half>[ap])\.?\s?m\.?)?"
    r"\s*(?P<zone>[a-z]{1,5})?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?:[\s,]+(?P<later_date>.+))?",
    re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/. ])\s?(\d{1,2})\2\s?(\d{1,4})")
_ORDERS = {"month first": (2, 0, 1), "day first": (2, 1, 0), "year first": (0, 1, 2)}  # places of year, month and day
_FIRST_DAY = date(1970, 1, 1).toordinal()


class _Moment(NamedTuple):
    date: str
    seconds: float  # from that date's midnight
    zone: str = ""  # its name, if it has no offset


def _moment(cell: str) -> _Moment:
    if _NUMERIC_DATE.fullmatch(cell):  # as a spreadsheet writes midnight
        return _Moment(cell, 0.0)
    if not (found := _MOMENT.fullmatch(cell)):
        return _Moment("", float(cell.replace(",", ".")))
    day, texts = found["date"] or found["later_date"] or "", found["clock"].split(":")
    parts, seconds = list(map(int, texts)), float(f"0{found['fraction'] or ''}".replace(",", "."))
    if len(parts) == 4 and found["fraction"]:  # days first, as SUMO writes it
        seconds += _DAY * parts.pop(0)
    elif len(parts) == 4 and len(texts[-1]) == 3:
        seconds += parts.pop() / 1000
    elif len(parts) == 2:
        parts = [*parts, 0] if day or found["half"] else [0, *parts]
    hours, minutes, whole = parts
    if found["half"]:
        hours = hours % 12 + (12 if found["half"].lower() == "p" else 0)
    if found["sign"]:
        seconds -= int(f"{found['sign']}1") * (3600 * int(found["hours"]) + 60 * int(found["minutes"] or 0))
    if span := re.fullmatch(r"(\d+) days?", day):
        day, seconds = "", seconds + _DAY * int(span[1])
    zone = "" if found["sign"] else (found["zone"] or "").upper()
    return _Moment(day, 3600 * hours + 60 * minutes + whole + seconds, zone)


def _days(text: str) -> dict[str, int]:
    """Since 1970, by each order in which the date can be read."""
    if not (found := _NUMERIC_DATE.fullmatch(text)):
        from dateutil.parser import parse

        if not re.search(r"[a-zA-Z]{3}|^\d{8}$", text):
            raise ValueError
        return dict.fromkeys(_ORDERS, parse(text, default=datetime(1972, 1, 1)).toordinal() - _FIRST_DAY)
    parts, days = (found[1], found[3], found[4]), {}
    for order, (year, month, day) in _ORDERS.items():
        is_unusual = (order == "month first" and found[2] == ".") or len(parts[year]) not in (2, 4)
        with suppress(ValueError):
            full_year = int(parts[year]) + (2000 if len(parts[year]) == 2 else 0)
            if not is_unusual:
                days[order] = date(full_year, int(parts[month]), int(parts[day])).toordinal() - _FIRST_DAY
    if not days:
        raise ValueError
    return dict.fromkeys(_ORDERS, days["year first"]) if len(parts[0]) == 4 else days


def is_written_time(cell: str) -> bool:
    return ":" in cell


class TimeReader:
    """Reads one column, batch by batch.

    A date that can be read in one way gives Unix time. If the first can be read in several, seconds count from its
    midnight, so that the order of day and month matters only once the date changes.
    """

    def __init__(self, notes: list[str]) -> None:
        self._notes, self._orders = notes, set(_ORDERS)
        self._days: dict[str, dict[str, int]] = {}
        self._spans: dict[str, tuple[float, float]] = {}  # the first and last second seen on each date
        self._origin: dict[str, int] | None = None
        self._zones: set[str] = set()

    def read(self, cells: Sequence[str], places: Sequence[int], noun: str) -> np.ndarray:
        """An empty cell gives NaN."""
        moments = {"": _Moment("", np.nan)}
        for cell, place in zip(cells, places, strict=True):
            if cell not in moments:
                try:
                    moments[cell] = self._learn(_moment(cell))
                except (ValueError, OverflowError):
                    raise TrackError(f"{noun} {place}: time is {cell[:40]!r}, which is no time or date") from None
        if len(self._zones) > 1:
            raise TrackError(f"the time zone changes ({', '.join(sorted(self._zones))}); write offsets, as in +02:00")
        midnights = self._midnights()
        seconds = {cell: midnights[moment.date] + moment.seconds for cell, moment in moments.items()}
        return np.array([seconds[cell] for cell in cells])

    def _learn(self, moment: _Moment) -> _Moment:
        if moment.zone:
            self._zones.add(moment.zone)
        if moment.date:
            if moment.date not in self._days:
                self._days[moment.date] = _days(moment.date)
                self._orders &= set(self._days[moment.date])
            first, last = self._spans.get(moment.date, (np.inf, -np.inf))
            self._spans[moment.date] = min(first, moment.seconds), max(last, moment.seconds)
        return moment

    def _passes_midnight(self, order: str) -> bool:
        ends = {self._days[text][order] for text, span in self._spans.items() if span[1] > _DAY - _NEAR_MIDNIGHT}
        return any(
            self._days[text][order] - 1 in ends for text, span in self._spans.items() if span[0] < _NEAR_MIDNIGHT
        )

    def _midnights(self) -> dict[str, int]:
        """For each date so far."""
        if not self._days:
            return {"": 0}
        self._orders = set(filter(self._passes_midnight, self._orders)) or self._orders
        if self._origin is None:
            text, first = next(iter(self._days.items()))
            is_ambiguous = len({first[order] for order in self._orders}) > 1
            self._origin = first if is_ambiguous else dict.fromkeys(_ORDERS, 0)
            if is_ambiguous:
                self._notes.append(f"Times count from midnight on {text}, in which day and month cannot be told apart.")
        midnights = {"": 0}
        for text, days in self._days.items():
            readings = {days[order] - self._origin[order] for order in self._orders}
            if len(readings) != 1:
                raise TrackError(f"cannot tell the day from the month in {text!r}; write dates as in 2024-05-03")
            midnights[text] = _DAY * readings.pop()
        return midnights
