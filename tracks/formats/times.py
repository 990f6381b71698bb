"""Dates and times of day as people write them, in seconds."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil.parser import parse

from ..tracks import TrackError
from .numbers import MISSING, Where

_EPOCH = datetime(1970, 1, 1)
_PAST_MIDNIGHT = 7200  # s: two dates whose samples are this near are plainly consecutive
_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+(?::\d+){0,3}(?:[.,]\d*)?)")
_WITH_FRACTION = r"(?s)^(?P<before>.*?:\d+)[.,](?P<fraction>\d*)(?P<after>.*)$"
_NUMERIC_DATE = re.compile(r"(?<![\d:])(\d{1,4}([-/. ]) ?\d\d?\2 ?\d{1,4})(?![\d:])[T_, ]*")
_ORDERS = ("%m %d %y", "%d %m %y", "%y %m %d")


class _Moment(NamedTuple):
    date: str  # if it is all numbers, whose order the whole column must show
    seconds: float  # from its midnight, or else from 1970
    zone: str | None = None  # its name, if it has no offset


def seconds_of_clock(text: str) -> float:
    """Of seconds, minutes:seconds and so on, up to days first as SUMO writes them."""
    return sum(float(part) * unit for part, unit in zip(text.split(":")[::-1], (1, 60, 3600, 86400), strict=False))


@lru_cache(maxsize=4096)
def _moment(text: str) -> _Moment:
    if (text := " ".join(text.split())).lower() in MISSING:
        return _Moment("", np.nan)
    if duration := _DURATION.fullmatch(text):
        return _Moment("", 86400 * int(duration[1] or 0) + seconds_of_clock(duration[2].replace(",", ".")))
    date, rest = _NUMERIC_DATE.search(text), _NUMERIC_DATE.sub("", text, 1) or "0:00"
    if ":" not in rest or re.search(r"\d[/.]\d", rest):  # dateutil would guess
        raise ValueError
    rest = re.sub(r"(GMT|UTC)(?=[-+])", "", rest)  # dateutil takes GMT+2 to be behind Greenwich.
    moment = parse(rest, default=_EPOCH, tzinfos=lambda name, offset: offset or 0)
    return _Moment(date[1] if date else "", moment.timestamp(), None if moment.utcoffset() else moment.tzname())


@lru_cache(maxsize=4096)
def _midnight(date: str, order: str) -> float:
    """NaN if the date cannot be in this order. None with dots has its month first."""
    for written in () if order.startswith("%m") and "." in date else (order.replace("y", "Y"), order):
        with suppress(ValueError):
            return datetime.strptime(" ".join(re.findall(r"\d+", date)), written).replace(tzinfo=UTC).timestamp()
    return np.nan if date else 0.0


def _midnights(dates: list[str], seconds: np.ndarray, notes: list[str]) -> np.ndarray:
    """In Unix time. If the first date can be read in several ways, they count from that one."""

    def passes_midnight(midnights: np.ndarray) -> bool:
        order = np.argsort(midnights + seconds)
        return bool(np.any((np.diff((midnights + seconds)[order]) < _PAST_MIDNIGHT) & (np.diff(midnights[order]) > 0)))

    readings = np.array([[_midnight(date, order) for date in dates] for order in _ORDERS])
    if not len(possible := readings[np.isfinite(readings).all(axis=1)]):
        date = dates[np.isnan(readings).sum(axis=0).argmax()]
        raise TrackError(f"{date!r} is no date, or has another order than the rest; write dates as in 2024-05-03")
    possible = np.array(list(filter(passes_midnight, possible)) or possible)
    first = next(row for row, date in enumerate(dates) if date)
    if np.ptp(possible[:, first]):
        notes.append(f"Times count from midnight on {dates[first]}, in which day and month cannot be told apart.")
        possible -= possible[:, [first]]
    for row in np.flatnonzero(np.ptp(possible, axis=0) * np.isfinite(seconds)):
        raise TrackError(f"cannot tell the day from the month in {dates[row]!r}; write dates as in 2024-05-03")
    return possible[0]


def _without_fractions(cells: Any) -> tuple[Any, np.ndarray]:
    """The cells, and their fractions of a second. Many then are equal, and dateutil is slow."""
    cells = pc.replace_substring_regex(cells, r"(:\d\d:\d\d):(\d{3})\b", r"\1.\2")  # milliseconds after a colon
    before, digits, after = pc.extract_regex(cells, _WITH_FRACTION).flatten()
    fractions = pc.binary_join_element_wise("0.", digits.fill_null(""), "").cast(pa.float64())
    return pc.coalesce(pc.binary_join_element_wise(before, after, ""), cells).dictionary_encode(), np.asarray(fractions)


def seconds_in(cells: Any, where: Where, notes: list[str]) -> np.ndarray:
    """Of a column of text. An empty cell gives NaN."""
    whole_seconds, fractions = zip(*map(_without_fractions, cells.chunks), strict=True)
    coded, moments = pa.concat_arrays(whole_seconds), []
    for code, text in enumerate(coded.dictionary.to_pylist()):
        try:
            moments.append(_moment(text))
        except (ValueError, OverflowError):
            row = coded.indices.index(code).as_py()
            raise TrackError(f"{where(row)}: time is {cells[row].as_py()[:40]!r}, which is no time or date") from None
    if len(zones := {moment.zone for moment in moments} - {None}) > 1:
        raise TrackError(f"the time zone changes ({', '.join(sorted(map(str, zones)))}); write offsets, as in +02:00")
    dates, seconds = [moment.date for moment in moments], np.array([moment.seconds for moment in moments])
    return (seconds + _midnights(dates, seconds, notes) if any(dates) else seconds)[coded.indices] + np.concatenate(
        fractions
    )
