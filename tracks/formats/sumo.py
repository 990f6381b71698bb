"""SUMO's floating car data, as XML or as a table: front centres in world coordinates."""

import re
from array import array

import numpy as np

from ..site import Site
from ..tracks import MOST_ROWS, Labels, TrackError, Tracks
from ..units import are_degrees
from ..world import from_degrees, from_world
from .format import Format, Table, without_pedestrians
from .plain import PLAIN, READ_AS_PLAIN

_LANE_WIDTH = 3.2  # m, SUMO's default
_PEOPLE = ("person", "container")
_TYPES_ON_FOOT = ("DEFAULT_PEDTYPE", "DEFAULT_CONTAINERTYPE", "pedestrian", "person")


def _on_foot(table: Table) -> np.ndarray:
    """In a table, persons share the vehicles' columns. They are on an edge but in no lane."""
    columns = table.columns
    on_foot = np.zeros(len(columns["time"]), bool)
    if "lane" in columns and (in_lane := columns["lane"].marks(bool)).any():
        return ~in_lane
    if "kind" in columns:
        on_foot |= columns["kind"].marks(lambda kind: kind in _TYPES_ON_FOOT)
    if "footway" in columns and not (on_edge := columns["footway"].marks(bool)).all():
        on_foot |= on_edge
    return on_foot


def _edge_of(lane: str) -> str:
    """A lane is named edge_index. The edges inside a junction start with a colon, and are no section."""
    return "" if lane.startswith(":") else lane.rpartition("_")[0]


def _to_tracks(table: Table) -> Tracks:
    columns = without_pedestrians(table, _on_foot(table))
    time = columns["time"]
    vehicle = columns["vehicle"]
    points = np.column_stack([columns["x"], columns["y"]])
    lane = columns["lane"] if "lane" in columns and any(columns["lane"].names) else None
    place = from_degrees if are_degrees(time, vehicle.codes, points) else from_world
    found = place(
        time,
        vehicle,
        points,
        lane=lane,
        section=lane and lane.renamed(_edge_of),
        lane_width=_LANE_WIDTH,
        site=table.site,
    )
    return found.described(sure_of_time=True, sure_of_lengths=True, simulated=True)


_ROLES = {"vehicle": "id", "x": "x", "y": "y", "?lane": "lane", "?kind": "type", "?footway": "edge"}
SUMO = Format(
    "SUMO", {"time": "timestep_time"} | {role: f"vehicle_{name}" for role, name in _ROLES.items()}, _to_tracks
)
# As --output.column-header plain writes it.
SUMO_PLAIN = Format("SUMO", {"time": "time", "angle": "angle", "pos": "pos", "slope": "slope"} | _ROLES, _to_tracks)


def _bare_to_tracks(table: Table) -> Tracks:
    """Any table may have such columns, but only SUMO names its lanes so."""
    if all(re.fullmatch(r"(.+_\d+)?", name) for name in table.columns["lane"].names):
        return _to_tracks(table)
    table.notes[0] = READ_AS_PLAIN
    return PLAIN.to_tracks(table)


# The same, with --fcd-output.attributes.
SUMO_BARE = Format("SUMO", {"time": "time", "lane": "lane"} | _ROLES, _bare_to_tracks)


class FloatingCars:
    """Collects the XML's samples."""

    def __init__(self) -> None:
        self._time, self._people = np.nan, 0
        self._numbers, self._codes = array("d"), array("q")
        self._vehicles: dict[str, int] = {}
        self._lanes: dict[str, int] = {}
        self._kinds: dict[str, str] = {}

    def start(self, tag: str, values: dict[str, str]) -> None:
        if tag == "timestep":
            parts = reversed(values["time"].split(":"))
            self._time = sum(float(part) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False))
        elif tag in _PEOPLE:
            self._people += 1
        elif tag == "vehicle":
            if len(self._codes) >= 2 * MOST_ROWS:
                raise TrackError(f"there are more than {MOST_ROWS:,} samples; split the file")
            self._numbers.extend((self._time, float(values["x"]), float(values["y"])))
            self._kinds[values["id"]] = values.get("type", "")
            self._codes.append(self._vehicles.setdefault(values["id"], len(self._vehicles)))
            self._codes.append(self._lanes.setdefault(values.get("lane", ""), len(self._lanes)))

    def tracks(self, site: Site) -> Tracks:
        if not self._codes:
            raise TrackError("there are no vehicle samples")
        time, x, y = np.reshape(self._numbers, (-1, 3)).T
        cars, lanes = np.array(self._codes, int).reshape(-1, 2).T
        labels = {"vehicle": Labels(cars, list(self._vehicles)), "lane": Labels(lanes, list(self._lanes))}
        notes = ["Read as SUMO."]
        if self._people:
            notes.append(f"Rows of pedestrians were left out: {self._people:,}.")
        found = _to_tracks(Table({"time": time, "x": x, "y": y, **labels}, {}, notes, None, site))
        return found.described(
            notes=(*notes, *found.notes), kinds={car: kind for car, kind in self._kinds.items() if kind}
        )
