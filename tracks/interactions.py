"""Lane changes, and the neighbours that they involve."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .lanes import estimate_edges
from .tracks import Edges, Tracks

BEFORE, AFTER = 5.0, 3.0  # s around the crossing
REACH = 60.0  # m to a neighbour
_INSIDE = 0.12  # of a lane's width: a car nearer than this to an edge is in neither lane
_DWELL = 0.5  # s in a lane, for a visit to count
_HELD_UP = 2.0  # s
_LEAST_TOGETHER = 2.0  # s
_LONGEST_GAP = 3.0  # s without samples, within one lane change


class Interaction(NamedTuple):
    """Lanes count from 0. Without a follower or a leader there is nothing to infer, and `tracks` is None."""

    road: str
    changer: str
    time: float
    from_lane: int
    to_lane: int
    follower: str | None
    leader: str | None
    lane_edges: Edges
    tracks: Tracks | None


def _lane_changes(time: np.ndarray, lat: np.ndarray, edges: np.ndarray) -> Iterator[tuple[float, int, int]]:
    """(time of crossing, lane left, lane entered). Wobbling on a line is no change."""
    place = np.interp(lat, edges, np.arange(len(edges)), left=np.nan, right=np.nan)
    inside = np.flatnonzero(np.abs(place % 1 - 0.5) < 0.5 - _INSIDE)
    if not len(inside):
        return
    visits = np.split(inside, np.flatnonzero(np.diff(place[inside].astype(int))) + 1)
    # A track may begin or end just inside a lane, so a visit there need only be more than a stray sample.
    ends = (0, len(visits) - 1)
    visits = [v for index, v in enumerate(visits) if time[v[-1]] - time[v[0]] >= (1e-9 if index in ends else _DWELL)]
    # A changer that is held up may end the track only just over the line.
    over = np.arange(np.flatnonzero(np.floor(place) != np.floor(place[-1])).max(initial=-1) + 1, len(time))
    if len(over) and over[0] > inside[-1] and time[-1] - time[over[0]] >= _HELD_UP:
        visits.append(over)
    for old, new in pairwise(visits):
        left, entered = int(place[old[0]]), int(place[new[0]])
        between = np.arange(old[-1], new[0] + 1)
        if left != entered and np.diff(time[between]).max() <= _LONGEST_GAP:
            beyond = np.sign(entered - left) * (lat[between] - edges[entered + (entered < left)]) >= 0
            yield float(time[between[np.flatnonzero(~beyond)[-1] + 1]]), left, entered


class _Road:
    def __init__(self, name: str, tracks: Tracks, edges: Edges | None) -> None:
        self.name, self.tracks = name, tracks
        self.edges = tracks.lane_edges or edges or estimate_edges(tracks)
        self.paths = {}
        for vehicle in tracks.vehicles:
            rows = np.asarray(tracks.of(vehicle))
            if len(rows := rows[np.isfinite(rows["lat"] + rows["lon"])]):
                self.paths[vehicle] = rows
        self.names = list(self.paths)
        self.spans = np.array([path["time"][[0, -1]] for path in self.paths.values()]).reshape(-1, 2)

    def _at(self, vehicle: str, time: float) -> list[float]:
        return [np.interp(time, self.paths[vehicle]["time"], self.paths[vehicle][axis]) for axis in ("lat", "lon")]

    def interaction(self, changer: str, time: float, left: int, entered: int) -> Interaction:
        first, last = self.paths[changer]["time"][[0, -1]]
        start, end, own_lon = max(time - BEFORE, first), min(time + AFTER, last), self._at(changer, time)[1]
        together = np.minimum(self.spans[:, 1], end) - np.maximum(self.spans[:, 0], start)
        present = (self.spans[:, 0] <= time) & (time <= self.spans[:, 1]) & (together >= _LEAST_TOGETHER - 1e-9)
        gaps = {}
        for other in (self.names[index] for index in np.flatnonzero(present)):
            lat, lon = self._at(other, time)
            if (
                other != changer
                and self.edges[entered] <= lat < self.edges[entered + 1]
                and abs(lon - own_lon) <= REACH
            ):
                gaps[other] = lon - own_lon
        follower = max((other for other in gaps if gaps[other] <= 0), key=gaps.__getitem__, default=None)
        leader = min((other for other in gaps if gaps[other] > 0), key=gaps.__getitem__, default=None)
        involved = [vehicle for vehicle in (changer, follower, leader) if vehicle is not None]
        start = max(start, *(self.paths[vehicle]["time"][0] for vehicle in involved))
        tracks = self.tracks.select(involved, start, end) if gaps else None
        return Interaction(self.name, changer, time, left, entered, follower, leader, self.edges, tracks)


def find_interactions(tracks: Tracks, default_edges: Edges | None = None) -> list[Interaction]:
    """Each lane change, with the nearest vehicles behind and ahead in the lane entered, by road and time."""
    found = []
    for name, part in tracks.roads().items():
        road = _Road(name, part, default_edges)
        for vehicle, path in road.paths.items():
            for change in _lane_changes(path["time"], path["lat"], np.array(road.edges)):
                found.append(road.interaction(vehicle, *change))
    return sorted(found, key=lambda interaction: (interaction.road, interaction.time))
