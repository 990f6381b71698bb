"""A road from above, with the lanes that were taken, so that a misreading shows at a glance."""

from typing import Any, NamedTuple

import numpy as np

from ...tracks.road import CheckedRoad
from .charts import scaled, ticks_for

_LEFT, _RIGHT, _TOP, _BOTTOM = 60, 1110, 8, 228  # of the picture, in its own units
_MARGIN = 7.0  # m shown beyond the outer edges
_MOST_TRACKS, _MOST_POINTS, _MOST_EVENTS = 300, 120, 2000
_BRIDGED = 8  # stations in a row at which a lane is not ridden, and is drawn all the same


class PlanView(NamedTuple):
    name: str
    source: str
    doubt: str | None
    lanes: list[str]  # a polygon for each stretch of each
    names: list[tuple[float, float, int]]
    tracks: list[tuple[str, bool]]  # and whether it turns
    events: list[tuple[float, float, int, dict[str, Any]]]
    along: list[tuple[float, str]]
    across: list[tuple[float, str]]


def _stretches(exists: np.ndarray) -> list[slice]:
    stations = np.flatnonzero(exists)
    runs = np.split(stations, np.flatnonzero(np.diff(stations) > _BRIDGED) + 1) if len(stations) else []
    return [slice(max(run[0] - 1, 0), run[-1] + 2) for run in runs]


def plan_view(road: CheckedRoad, rows: list[tuple[int, dict[str, Any]]]) -> PlanView:
    """`rows` are this road's lane changes, with their ranks."""
    lanes, ends = road.lanes, np.array([path.positions[[0, -1], 1] for path in road.recorded.values()])
    lons, lats = (
        (ends.min(), max(ends.max(), ends.min() + 1)),
        (lanes.edges.min() - _MARGIN, lanes.edges.max() + _MARGIN),
    )

    def placed(lat: Any, lon: Any) -> tuple[Any, Any]:
        return scaled(np.clip(lon, *lons), lons, _LEFT, _RIGHT), scaled(lat, lats, _TOP, _BOTTOM)

    def line(lat: np.ndarray, lon: np.ndarray) -> str:
        shown = np.flatnonzero((lat >= lats[0]) & (lat <= lats[1]))
        shown = np.append(shown[:: len(shown) // _MOST_POINTS + 1], shown[-1:])
        return " ".join(f"{x:.0f},{y:g}" for x, y in zip(*placed(lat[shown], lon[shown]), strict=True))

    polygons, names = [], []
    for lane, exists in enumerate(lanes.exists.T):
        for stretch in _stretches(exists):
            lon, (left, right) = lanes.stations[stretch], lanes.edges[stretch, lane : lane + 2].T
            polygons.append(f"{line(left, lon)} {line(right[::-1], lon[::-1])}")
            x, y = placed((left[0] + right[0]) / 2, lon[0])
            names.append((x - 8, y + 3, lane + 1))
    turners, events = {vehicle for vehicle, _ in road.turns}, []
    drawn = list(road.recorded.items())[:: len(road.recorded) // _MOST_TRACKS + 1]
    for rank, row in rows[:_MOST_EVENTS]:
        path = road.recorded[row["changer"]]
        at = max(int(np.searchsorted(path.time, row["time"])), 1)
        events.append((*placed(*path.positions[at - 1 : at + 1].mean(axis=0)), rank, row))
    return PlanView(
        name=road.name,
        source=road.lanes_source,
        doubt=road.doubt,
        lanes=polygons,
        names=names,
        tracks=[(line(*path.positions.T), vehicle in turners) for vehicle, path in drawn],
        events=events,
        along=[(placed(0.0, tick)[0], f"{road.lon_sign * tick:zg}") for tick in ticks_for(*lons)],
        across=[(placed(tick, 0.0)[1] + 3, f"{tick:g}") for tick in ticks_for(*lats)],
    )
