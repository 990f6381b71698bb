"""Vissim's vehicle record, `.fzp`: front centres in world coordinates."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from ..tracks import Labels, TrackError, Tracks
from ..world import from_world
from .format import Format, Table

_FRONT = "COORDFRONT"


def as_a_table(lines: Iterator[str]) -> Iterator[str]:
    """Any other file's lines as they are. Vissim's lose their comments, and the front gets a column for each axis."""
    first = next(lines, "")
    if not first.startswith("$VISION"):
        yield from chain([first], lines)
        return
    yield "\n"
    front = None
    for line in lines:
        cells = line.removeprefix("$VEHICLE:").rstrip().split(";")
        if line.startswith("$"):
            if not line.startswith("$VEHICLE:") or not {_FRONT, f"{_FRONT}X"} & set(cells):
                raise TrackError("a Vissim file must be a vehicle record, with SimSec, No and CoordFront")
            front = cells.index(_FRONT) if _FRONT in cells and f"{_FRONT}X" not in cells else None
        if front is not None and front < len(cells) and not line.startswith("*"):
            axes = [f"{_FRONT}X", f"{_FRONT}Y"] if line.startswith("$") else [*cells[front].split(), "", ""][:2]
            cells[front : front + 1] = axes
        yield "\n" if line.startswith("*") else ";".join(cells) + "\n"


def _to_tracks(table: Table) -> Tracks:
    columns = table.columns
    lane, link = columns.get("lane"), columns.get("link")
    if lane and link:
        lane = Labels.of(link.codes * len(lane.names) + lane.codes)
    points, length = np.column_stack([columns["x"], columns["y"]]), columns.get("length")
    found = from_world(
        columns["time"], columns["vehicle"], points, lane=link and lane, section=link, length=length, site=table.site
    )
    return found.described(sure_of_time=True, sure_of_lengths=True, simulated=True)


VISSIM = Format(
    "Vissim",
    {
        "time": "simsec",
        "vehicle": "no",
        "x": "coordfrontx",
        "y": "coordfronty",
        "?lane": r"lane\index",
        "?link": r"lane\link\no lane\link",
        "?length": "length",
        "?kind": r"vehtype vehtype\no vehtype\name",
    },
    _to_tracks,
)
