"""SUMO's floating car data, as XML or as a table: front centres in world coordinates."""

import re
from array import array
from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from ..site import Site
from ..tracks import MOST_ROWS, Labels, TrackError, Tracks
from ..units import are_degrees
from ..world import from_degrees, from_world
from .format import Columns, Format, Table, without_pedestrians
from .plain import PLAIN, READ_AS_PLAIN
from .times import seconds_of_clock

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


def floating_cars(root: Element, elements: Iterator[Element], site: Site) -> Tracks:
    """From the XML's elements as they open."""
    time, people, numbers, codes = np.nan, 0, array("d"), array("q")
    vehicles: dict[str, int] = {}
    lanes: dict[str, int] = {}
    kinds: dict[str, str] = {}
    for element in elements:
        values = element.attrib
        try:
            if element.tag == "vehicle":
                numbers.extend((time, float(values["x"]), float(values["y"])))
                kinds[values["id"]] = values.get("type", "")
                codes.append(vehicles.setdefault(values["id"], len(vehicles)))
                codes.append(lanes.setdefault(values.get("lane", ""), len(lanes)))
            elif element.tag == "timestep":
                time = seconds_of_clock(values["time"])
                root.clear()  # Earlier steps need not be held.
            else:
                people += element.tag in _PEOPLE
        except (KeyError, ValueError) as error:
            cause = f"the attribute {error} is missing" if isinstance(error, KeyError) else error
            raise TrackError(f"in a <{element.tag}> at {time:g} s: {cause}") from None
        if len(codes) > 2 * MOST_ROWS:
            raise TrackError(f"there are more than {MOST_ROWS:,} samples; split the file")
    if not codes:
        raise TrackError("there are no vehicle samples")
    columns: Columns = dict(zip(("time", "x", "y"), np.reshape(numbers, (-1, 3)).T, strict=True))
    car_codes, lane_codes = np.array(codes, int).reshape(-1, 2).T
    columns |= {"vehicle": Labels(car_codes, list(vehicles)), "lane": Labels(lane_codes, list(lanes))}
    notes = ["Read as SUMO.", *([f"Rows of pedestrians were left out: {people:,}."] if people else [])]
    found = _to_tracks(Table(columns, {}, notes, None, site))
    return found.described(notes=(*notes, *found.notes), kinds={car: kind for car, kind in kinds.items() if kind})
