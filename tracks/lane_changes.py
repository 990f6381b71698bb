"""Every lane change in a recording, with its neighbours and the measures that traffic studies publish."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .manoeuvres import Manoeuvre
from .notes import say
from .quality import Path
from .reading import read_tracks
from .road import USUAL_LENGTH, CheckedRoad, Lengths, checked_roads
from .safety import Safety, along, doubt_about, hardest_braking, safety
from .tracks import Edges, Tracks

BEFORE, AFTER = 7.0, 4.0  # s around the crossing
REACH = 60.0  # m to a neighbour
_LONGEST_PET = 20.0  # s
_LEAST_TOGETHER = 2.0  # s for which a neighbour must be recorded beside the changer
_MOST_NAMED = 3  # faults of each kind
_FAULT_TITLES = {
    "step": "Steps in a track",
    "id switch": "Id switches",
    "frozen": "Frozen positions",
    "outliers": "Bursts of outliers",
    "clipped": "Tracks whose end slows as no car can, as at a picture's edge",
}


@dataclass(frozen=True)
class LaneChange:
    """Seconds are on the file's clock, and lanes count from 1. What does not exist, or was not recorded, is NaN.

    `lag_` measures are between the changer and the follower, and `lead_` ones between it and the leader. Gaps,
    headways and speeds are at `time`. Times to collision and decelerations are over the next 4 s, while both
    vehicles are in the lane entered.

    Attributes:
        follower, leader: The nearest vehicles within 60 m in the lane entered, or None.
        time: When the changer's front centre crossed the line; for an abandoned change, when it turned back.
        abandoned: Whether it came near the line, or briefly over it, and went back.
        began, ended: When it started and stopped moving sideways.
        place: `lon` at `time`, in metres.
        lag_gap, lead_gap: Metres between bumpers; negative if the two overlap.
        lag_headway, lead_headway: The distance between fronts, over the rear vehicle's speed.
        lag_ttc, lead_ttc: The least time to collision.
        lag_drac, lead_drac: The greatest deceleration needed to avoid a crash, in m/s².
        lag_pet, lead_pet: Post-encroachment time: how long after `time` the rear vehicle reached the place where
            the other's tail was.
        braking: The follower's hardest, in m/s², from `began` until 4 s after `time`.
        faults: What was wrong with these vehicles' tracks around then, and which measures are in doubt, in words.
    """

    road: str
    changer: str
    follower: str | None
    leader: str | None
    time: float
    from_lane: int
    to_lane: int
    abandoned: bool
    began: float
    ended: float
    duration: float
    place: float
    speed: float
    follower_speed: float
    leader_speed: float
    lag_gap: float
    lag_headway: float
    lag_ttc: float
    lag_drac: float
    lag_pet: float
    lead_gap: float
    lead_headway: float
    lead_ttc: float
    lead_drac: float
    lead_pet: float
    braking: float
    faults: str


class Interaction(NamedTuple):
    """A lane change, and the mended paths around it, by role: "changer", and "follower" and "leader" if there are."""

    change: LaneChange
    lane_edges: Edges
    paths: dict[str, Path]

    def tracks(self) -> Tracks:
        names = [getattr(self.change, role) for role, path in self.paths.items() for _ in path.time]
        time = np.concatenate([path.time for path in self.paths.values()])
        lat, lon = np.concatenate([path.positions for path in self.paths.values()]).T
        return Tracks(time, names, lat, lon, lane_edges=self.lane_edges).described(checked=True)


class _Traffic:
    """Finds and measures the vehicles around each of one road's manoeuvres."""

    def __init__(self, road: CheckedRoad) -> None:
        self._road, self.edges, self.paths = road, road.edges, road.paths
        self._vehicles = list(self.paths)
        self._spans = np.array([path.time[[0, -1]] for path in self.paths.values()]).reshape(-1, 2)

    def interactions(self) -> Iterator[Interaction]:
        for vehicle, found in self._road.manoeuvres.items():
            for manoeuvre in found:
                yield self._interaction(vehicle, manoeuvre)

    def _in_lane(self, lat: Any, lane: int) -> Any:
        return (self.edges[lane] <= lat) & (lat < self.edges[lane + 1])

    def _neighbours(self, changer: str, time: float, lane: int) -> dict[str, str]:
        """By role."""
        first, last = self.paths[changer].time[[0, -1]]
        together = np.minimum(self._spans[:, 1], min(time + AFTER, last))
        together -= np.maximum(self._spans[:, 0], max(time - BEFORE, first))
        present = (self._spans[:, 0] <= time) & (time <= self._spans[:, 1]) & (together >= _LEAST_TOGETHER - 1e-9)
        own_lon, ahead_by = _place_at(self.paths[changer], time)[1], {}
        for other in (self._vehicles[index] for index in np.flatnonzero(present)):
            lat, lon = _place_at(self.paths[other], time)
            if other != changer and self._in_lane(lat, lane) and abs(lon - own_lon) <= REACH:
                ahead_by[other] = lon - own_lon
        nearest_last = sorted(ahead_by, key=lambda other: abs(ahead_by[other]), reverse=True)
        return {"leader" if ahead_by[other] > 0 else "follower": other for other in nearest_last}

    def _safety(self, manoeuvre: Manoeuvre, rear: Path | None, front: Path | None) -> tuple[Safety, str]:
        """With any reason to doubt it."""
        if rear is None or front is None:
            return Safety(), ""
        moments = np.append(
            manoeuvre.time, rear.time[(rear.time > manoeuvre.time) & (rear.time <= manoeuvre.time + AFTER)]
        )
        lats = [np.interp(moments, path.time, path.positions[:, 0]) for path in (rear, front)]
        together = self._in_lane(lats[0], manoeuvre.to_lane) & self._in_lane(lats[1], manoeuvre.to_lane)
        together[0] = True  # An abandoned change may never have reached the lane.
        moments = moments[np.logical_and.accumulate(together)]
        return safety(rear, front, moments), "" if self._road.is_simulated else doubt_about(rear, front, moments)

    def _interaction(self, changer: str, manoeuvre: Manoeuvre) -> Interaction:
        time = manoeuvre.time
        vehicles = {"changer": changer} | self._neighbours(changer, time, manoeuvre.to_lane)
        paths = {
            role: self.paths[name].mended(time - BEFORE, time, time + _LONGEST_PET) for role, name in vehicles.items()
        }
        paths = {role: path for role, path in paths.items() if len(path.time)}
        at_crossing = {role: along(path, np.array([time])) for role, path in paths.items()}
        speeds = {role: float(found.speed[0]) for role, found in at_crossing.items()}
        lag, lag_doubt = self._safety(manoeuvre, paths.get("follower"), paths["changer"])
        lead, lead_doubt = self._safety(manoeuvre, paths["changer"], paths.get("leader"))
        since = np.fmax(manoeuvre.began, time - BEFORE)
        faults = [
            f"vehicle {fault.vehicle}: {fault.kind} at {fault.time:.1f} s"
            for name in vehicles.values()
            for fault in self._road.faults_of.get(name, [])
            if time - BEFORE <= fault.time <= time + AFTER
        ]
        doubts = [f"{side} measures {doubt}" for side, doubt in (("lag", lag_doubt), ("lead", lead_doubt)) if doubt]
        change = LaneChange(
            road=self._road.name,
            changer=changer,
            follower=vehicles.get("follower"),
            leader=vehicles.get("leader"),
            time=time,
            from_lane=manoeuvre.from_lane + 1,
            to_lane=manoeuvre.to_lane + 1,
            abandoned=manoeuvre.abandoned,
            began=manoeuvre.began,
            ended=manoeuvre.ended,
            duration=manoeuvre.ended - manoeuvre.began,
            place=self._road.lon_sign * _place_at(paths["changer"], time)[1],
            speed=speeds["changer"],
            follower_speed=speeds.get("follower", np.nan),
            leader_speed=speeds.get("leader", np.nan),
            **{f"lag_{name}": value for name, value in lag._asdict().items()},
            **{f"lead_{name}": value for name, value in lead._asdict().items()},
            braking=hardest_braking(paths["follower"], since, time + AFTER) if "follower" in paths else np.nan,
            faults="; ".join([*faults, *doubts]),
        )
        shown = {role: path.mended(time - BEFORE, time, time + AFTER) for role, path in paths.items()}
        return Interaction(change, self.edges, {role: path for role, path in shown.items() if len(path.time)})


def _place_at(path: Path, time: float) -> tuple[float, float]:
    row = np.searchsorted(path.time, time)
    near = slice(max(row - 1, 0), row + 1)
    lat, lon = (float(np.interp(time, path.time[near], axis)) for axis in path.positions[near].T)
    return lat, lon


def interactions_on(roads: list[CheckedRoad]) -> list[Interaction]:
    """By road and time."""
    return [each for road in roads for each in sorted(_Traffic(road).interactions(), key=lambda each: each.change.time)]


def lane_change_rate(roads: list[CheckedRoad], usual: float) -> float:
    """A second, to each lane beside a vehicle's own. `usual` weighs as one change, to steady short tracks."""
    changes = sum(len(each) for road in roads for each in road.manoeuvres.values())
    exposure = 0.0
    for road in roads:
        inner_lines = len(road.edges) - 2
        for path in road.paths.values():
            lanes = np.searchsorted(road.edges[1:-1], path.positions[:-1, 0])
            exposure += np.diff(path.time) @ np.add(lanes > 0, lanes < inner_lines, dtype=int)
    return float((changes + 1) / (exposure + 1 / usual))


def _some_of(moments: list[tuple[str, float]]) -> str:
    named = ", ".join(f"vehicle {vehicle} at {time:.1f} s" for vehicle, time in moments[:_MOST_NAMED])
    return f"{len(moments):,} ({named}{', ...' if len(moments) > _MOST_NAMED else ''})"


def fault_warnings(roads: list[CheckedRoad]) -> list[str]:
    """What was set aside, in sentences."""
    warnings = [
        f"Warning: the lanes{f' of {road.name}' * bool(road.name)} are doubtful: {road.doubt}. Check them in the "
        "report's plan view, or give --lane-edges or --map."
        for road in roads
        if road.doubt
    ][:_MOST_NAMED]
    if turns := [turn for road in roads for turn in road.turns]:
        warnings.append(f"Turns into, off or across the road, which are no lane changes: {_some_of(turns)}.")
    for kind, title in _FAULT_TITLES.items():
        if found := [(fault.vehicle, fault.time) for road in roads for fault in road.faults if fault.kind == kind]:
            warnings.append(f"Warning: {title}: {_some_of(found)}. They are no lane changes, and no evidence.")
    if uncounted := [end for road in roads for end in road.uncounted]:
        warnings.append(
            f"Warning: Moves cut off before their crossing was recorded, so not counted: {_some_of(uncounted)}."
        )
    if off_road := sum(road.off_road for road in roads):
        warnings.append(f"Samples outside the lanes, which are in no lane change: {off_road:,}.")
    return warnings


def lane_changes(
    tracks: Any, *, vehicle_length: Lengths = USUAL_LENGTH, reference_point: str | None = None
) -> list[LaneChange]:
    """Each lane change, completed or abandoned, by road and time. No game is solved.

    `tracks` may be anything that `read_tracks` takes. `vehicle_length` serves where the tracks give none; it may be a
    dict by vehicle type, with "*" for the rest. `reference_point` is "front", the default, "centre" or "rear", for a
    table of your own. The list goes straight into a data frame.
    """
    if not isinstance(tracks, Tracks):
        tracks = read_tracks(tracks)
        say(tracks.notes[1:])
    roads = checked_roads(tracks, None, vehicle_length, reference_point)
    say(fault_warnings(roads))
    return [each.change for each in interactions_on(roads)]
