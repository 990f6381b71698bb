"""exiD's tables, and those of its sister data sets: box centres in world coordinates."""

import numpy as np

from ..tracks import Tracks
from ..world import from_world
from .format import Format, Table, without_pedestrians
from .highd import meta_name, recording_meta

_USUAL_RATE = 25.0  # Hz


def _to_tracks(table: Table) -> Tracks:
    # Road users on foot or on a bicycle have no box.
    columns = without_pedestrians(table, table.columns.get("length", np.ones_like(table.columns["x"])) == 0)
    if (meta := recording_meta(table.path)) is None:
        table.notes.append(f"There is no {meta_name(table.path)} beside it, so frames are taken at {_USUAL_RATE:g} Hz.")
    time = columns["frame"] / (float(meta["framerate"]) if meta else _USUAL_RATE)
    points = np.column_stack([columns["x"], columns["y"]])
    found = from_world(
        time, columns["vehicle"], points, road=columns.get("road"), length=columns.get("length"), centred=True
    )
    return found.described(sure_of_time=True, sure_of_lengths=True)


EXID = Format(
    "exiD",
    {
        "vehicle": "trackid",
        "frame": "frame",
        "x": "xcenter",
        "y": "ycenter",
        "?road": "recordingid",
        "?length": "length",
    },
    _to_tracks,
)
