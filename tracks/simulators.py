"""SUMO's floating car data and CommonRoad's scenarios, as tracks of front centres."""

from array import array
from typing import Any, BinaryIO
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from .geometry import Moves, directions, fit_frame, from_world
from .lanes import apart
from .table import Columns
from .tracks import MOST_ROWS, Labels, TrackError, Tracks

_SUMO_LANE_WIDTH = 3.2  # m, its default
_MOST_ELEMENTS = 5_000_000


def sumo(columns: Columns) -> Tracks:
    points, lane, section = np.column_stack([columns["x"], columns["y"]]), columns.get("lane"), None
    if len(points) > 20 and 0 < np.ptp(points, axis=0).max() < 0.5 and np.all(np.abs(points) <= 180):
        raise TrackError("the positions look like degrees; run SUMO without --fcd-output.geo")
    if lane is not None:
        # A lane is named edge_index, and the edges inside a junction start with a colon.
        edges = Labels.of(["" if name.startswith(":") else name.rpartition("_")[0] for name in lane.names] or [""])
        section = Labels(edges.codes[lane.codes], edges.names)
    return from_world(columns["time"], columns["vehicle"], points, lane, section, _SUMO_LANE_WIDTH)


class _FloatingCars:
    def __init__(self) -> None:
        self._time = np.nan
        self._numbers, self._codes = array("d"), array("q")
        self._vehicles: dict[str, int] = {}
        self._lanes: dict[str, int] = {}

    def start(self, tag: str, values: dict[str, str]) -> None:
        if tag == "timestep":
            self._time = sum(
                float(part) * unit
                for part, unit in zip(values["time"].split(":")[::-1], (1, 60, 3600, 86400), strict=False)
            )
        elif tag == "vehicle":
            if len(self._codes) >= 2 * MOST_ROWS:
                raise TrackError(f"there are more than {MOST_ROWS:,} samples; split the file")
            self._numbers.extend((self._time, float(values["x"]), float(values["y"])))
            self._codes.append(self._vehicles.setdefault(values["id"], len(self._vehicles)))
            self._codes.append(self._lanes.setdefault(values.get("lane", ""), len(self._lanes)))

    def tracks(self) -> Tracks:
        (time, x, y), (cars, lanes) = (
            np.reshape(self._numbers, (-1, 3)).T,
            np.array(self._codes, int).reshape(-1, 2).T,
        )
        lane = Labels(lanes, list(self._lanes)) if any(self._lanes) else None
        return sumo({"time": time, "x": x, "y": y, "vehicle": Labels(cars, list(self._vehicles)), "lane": lane})


def read_xml(file: BinaryIO) -> Tracks:
    parser, tree, cars, root, count = expat.ParserCreate(), TreeBuilder(), _FloatingCars(), "", 0

    def refuse_entities(*_: Any) -> None:
        raise TrackError("this XML file declares entities, which tracks never need")

    def build(tag: str, values: dict[str, str]) -> None:
        nonlocal count
        if (count := count + 1) > _MOST_ELEMENTS:
            raise TrackError(f"a CommonRoad file may have at most {_MOST_ELEMENTS:,} elements")
        tree.start(tag, values)

    def choose(tag: str, values: dict[str, str]) -> None:
        nonlocal root
        root = tag
        if tag == "commonRoad":
            parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = (
                build,
                tree.end,
                tree.data,
            )
            build(tag, values)
        elif tag == "fcd-export":
            parser.StartElementHandler = cars.start
        else:
            raise TrackError(f"this XML file's root is <{tag[:40]}>, not SUMO's <fcd-export> or <commonRoad>")

    parser.EntityDeclHandler, parser.StartElementHandler = refuse_entities, choose
    try:
        parser.ParseFile(file)
    except TrackError:
        raise
    except expat.ExpatError as error:
        raise TrackError(f"the XML is broken or cut short: {error}") from None
    except (LookupError, ValueError) as error:
        cause = f"the attribute {error} is missing" if isinstance(error, KeyError) else error
        raise TrackError(f"line {parser.CurrentLineNumber}: {cause}") from None
    return _commonroad(tree.close()) if root == "commonRoad" else cars.tracks()


def _value(element: Element, *paths: str) -> float:
    text = next((text for path in paths if (text := element.findtext(path)) is not None), "")
    try:
        if np.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise TrackError(f"a <{element.tag}> has no number at {paths[0]}; only exact states can be read")


def _length(obstacle: Element) -> float:
    return np.nan if obstacle.find("shape/rectangle") is None else _value(obstacle, "shape/rectangle/length")


def _obstacle_rows(obstacle: Element, is_front: bool) -> list[tuple[float, float, float]]:
    reach, rows = (
        0.0 if is_front or obstacle.find("shape/rectangle") is None else _value(obstacle, "shape/rectangle/length") / 2,
        [],
    )
    for state in [*obstacle.findall("initialState"), *obstacle.findall("trajectory/state")]:
        x, y = (_value(state, f"position/point/{axis}", f"position/*/center/{axis}") for axis in "xy")
        heading = _value(state, "orientation/exact", "orientation/intervalStart") if reach else 0.0
        rows.append((_value(state, "time/exact"), x + reach * np.cos(heading), y + reach * np.sin(heading)))
    return rows


def _commonroad(root: Element) -> Tracks:
    try:
        dt = float(root.get("timeStepSize", ""))
    except ValueError:
        dt = 0.0
    if not 0 < dt < np.inf:
        raise TrackError("<commonRoad> needs a positive timeStepSize")
    moving = [
        *root.findall("dynamicObstacle"),
        *(o for o in root.findall("obstacle") if o.findtext("role", "").strip() == "dynamic"),
    ]
    moving = [obstacle for obstacle in moving if obstacle.findtext("type", "").strip() != "pedestrian"]
    # The US-101 scenarios kept NGSIM's front centres, though the format says box centres.
    tracks = [_obstacle_rows(obstacle, "US101" in root.get("benchmarkID", "")) for obstacle in moving]
    if not any(tracks):
        raise TrackError("this CommonRoad scenario has no moving vehicle")
    rows = np.array([row for track in tracks for row in track])
    vehicle = Labels(np.repeat(np.arange(len(tracks)), list(map(len, tracks))), [o.get("id", "") for o in moving])
    time, points = np.round(rows[:, 0] * dt, 9), rows[:, 1:]
    bounds = [
        np.array([[_value(point, axis) for axis in "xy"] for point in bound.findall("point")]).reshape(-1, 2)
        for bound in [*root.findall("lanelet/leftBound"), *root.findall("lanelet/rightBound")]
    ]
    length = np.array([_length(obstacle) for obstacle in moving])[vehicle.codes]
    if not any(map(len, bounds)):
        return from_world(time, vehicle, points, length=length)
    return _on_lanelets(time, vehicle, points, bounds, length)


def _on_lanelets(
    time: np.ndarray, vehicle: Labels, points: np.ndarray, bounds: list[np.ndarray], length: np.ndarray
) -> Tracks:
    marks = Moves.between(np.concatenate(bounds), np.repeat(np.arange(len(bounds)), list(map(len, bounds))))
    drives = Moves.between(points, vehicle.codes)
    both = Moves(*map(np.concatenate, zip(marks, drives._replace(owners=drives.owners + len(bounds)), strict=True)))
    bound_side, car_side = np.split(directions(both, len(bounds) + len(vehicle.names)), [len(bounds)])
    lat, lon, edges, names = np.zeros(len(time)), np.zeros(len(time)), {}, ["", "opposite"]
    for side in np.unique(car_side[vehicle.codes]):
        own, rows = marks.only(bound_side[marks.owners] == side), car_side[vehicle.codes] == side
        frame = fit_frame(own, 2) if len(own.steps) else None
        if frame is None or not frame.follows(own):
            raise TrackError("the lanelets do not form one road, straight or gently curved; junctions cannot be read")
        projected = [
            frame.project(bound) for bound, its in zip(bounds, bound_side, strict=True) if its == side and len(bound)
        ]
        # A ramp's bounds do not run along the road.
        steady = np.array(
            [(np.median(across), np.ptp(along)) for across, along in projected if np.ptp(across) < 2.0]
        ).reshape(-1, 2)
        found = apart(steady[:, 0], steady[:, 1], 1.5)
        left = found[0] if len(found) else 0.0
        lat[rows], lon[rows] = frame.project(points[rows])
        lat[rows] -= left
        edges[names[side]] = np.round(found - left, 3) if len(found) > 1 else None
    return Tracks(time, vehicle, lat, lon, lane_edges=edges, road=Labels(car_side[vehicle.codes], names), length=length)
