"""CommonRoad's scenarios: box centres in world coordinates, on lanelets."""

from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ..geometry import Moves, directions, fit_frame
from ..lanes import apart
from ..tracks import Labels, TrackError, Tracks
from ..world import from_world

_LANELET_DEGREE = 2  # of the heading's polynomial, at least; bounds have no lane changes to bend it
_STEADY_BOUND = 2.0  # m by which a bound may stray across the road; a ramp's strays more
_NEAREST_BOUNDS = 1.5  # m between two lane edges


def _value(element: Element, *paths: str) -> float:
    text = next((text for path in paths if (text := element.findtext(path)) is not None), "")
    try:
        if np.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise TrackError(f"a <{element.tag}> has no number at {paths[0]}; only exact states can be read")


def _body(obstacle: Element) -> tuple[float, float]:
    """Its length, and how far its front is ahead of its recorded point. A truck's point is by default its rear axle."""
    box, truck = obstacle.find("shape/rectangle"), obstacle.find("shape//truckShape")
    if truck is None and box is None:
        return np.nan, 0.0
    shape: Any = box if truck is None else truck
    length = _value(shape, "length", "truckDims/length")
    shift = 0.0 if truck is None else _value(truck, "truckDims/distFromRearToRearAxle") - length / 2
    reach = length / 2 - (shift if shape.find("originXShift") is None else _value(shape, "originXShift"))
    if (trailer := obstacle.find("shape//trailerDims")) is not None:
        overlap = sum(_value(shape, f"truckDims/distFromRear{part}") for part in ("ToRearAxle", "AxleToHitch"))
        length += _value(trailer, "length") - _value(trailer, "distFromFrontToHitch") - overlap
    return length, reach


def _obstacle_rows(obstacle: Element, is_front: bool) -> list[tuple[float, float, float]]:
    reach = 0.0 if is_front else _body(obstacle)[1]
    rows = []
    for state in [*obstacle.findall("initialState"), *obstacle.findall("trajectory/state")]:
        x, y = (_value(state, f"position/point/{axis}", f"position/*/center/{axis}") for axis in "xy")
        heading = _value(state, "orientation/exact", "orientation/intervalStart") if reach else 0.0
        rows.append((_value(state, "time/exact"), x + reach * np.cos(heading), y + reach * np.sin(heading)))
    return rows


def commonroad(root: Element) -> Tracks:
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
    on_foot = [obstacle for obstacle in moving if obstacle.findtext("type", "").strip() == "pedestrian"]
    moving = [obstacle for obstacle in moving if obstacle not in on_foot]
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
    length = np.array([_body(obstacle)[0] for obstacle in moving])[vehicle.codes]
    if any(map(len, bounds)):
        found = _on_lanelets(time, vehicle, points, bounds, length)
    else:
        found = from_world(time, vehicle, points, length=length)
    notes = ["Read as CommonRoad.", *found.notes]
    if on_foot:
        notes.append(f"Pedestrians were left out: {len(on_foot):,}.")
    return found.described(notes=tuple(notes), sure_of_time=True, sure_of_lengths=True, sure_of_axes=True)


def _on_lanelets(
    time: np.ndarray, vehicle: Labels, points: np.ndarray, bounds: list[np.ndarray], length: np.ndarray
) -> Tracks:
    marks = Moves.between(np.concatenate(bounds), np.repeat(np.arange(len(bounds)), list(map(len, bounds))))
    drives = Moves.between(points, vehicle.codes)
    both = Moves(*map(np.concatenate, zip(marks, drives._replace(owners=drives.owners + len(bounds)), strict=True)))
    bound_side, car_side = np.split(directions(both, len(bounds) + len(vehicle.names)), [len(bounds)])
    lat = np.zeros(len(time))
    lon = np.zeros(len(time))
    edges = {}
    names = ["", "opposite"]
    for side in np.unique(car_side[vehicle.codes]):
        own, rows = marks.only(bound_side[marks.owners] == side), car_side[vehicle.codes] == side
        frame = fit_frame(own, _LANELET_DEGREE) if len(own.steps) else None
        if frame is None or not frame.follows(own):
            raise TrackError("the lanelets do not form one road, straight or gently curved; junctions cannot be read")
        projected = [
            frame.project(bound) for bound, its in zip(bounds, bound_side, strict=True) if its == side and len(bound)
        ]
        steady = np.array(
            [(np.median(across), np.ptp(along)) for across, along in projected if np.ptp(across) < _STEADY_BOUND]
        ).reshape(-1, 2)
        found = apart(steady[:, 0], steady[:, 1], _NEAREST_BOUNDS)
        left = found[0] if len(found) else 0.0
        lat[rows], lon[rows] = frame.project(points[rows])
        lat[rows] -= left
        edges[names[side]] = np.round(found - left, 3) if len(found) > 1 else None
    return Tracks(time, vehicle, lat, lon, lane_edges=edges, road=Labels(car_side[vehicle.codes], names), length=length)
