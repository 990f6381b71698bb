"""INTERACTION's tables: box centres in world coordinates, with ids that recur in each case."""

import numpy as np

from ..tracks import Tracks
from ..world import from_world
from .format import Format, Table, without_pedestrians


def _to_tracks(table: Table) -> Tracks:
    columns = without_pedestrians(table, table.columns["kind"].marks(lambda kind: "pedestrian" in kind.lower()))
    points = np.column_stack([columns["x"], columns["y"]])
    found = from_world(
        columns["time"],
        columns["vehicle"],
        points,
        road=columns.get("road"),
        length=columns.get("length"),
        centred=True,
        site=table.site,
    )
    return found.described(sure_of_time=True, sure_of_lengths=True)


INTERACTION = Format(
    "INTERACTION",
    {
        "vehicle": "track_id",
        "time": "timestamp_ms",
        "kind": "agent_type",
        "x": "x",
        "y": "y",
        "?road": "case_id",
        "?length": "length",
    },
    _to_tracks,
)
