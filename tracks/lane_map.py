"""Lanes that begin, end and change width along a road."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .lanes import USUAL_WIDTH, LaneSamples, apart, edges_around, group_medians
from .tracks import Edges

_STATION = 5.0  # m
_MOST_STATIONS = 4000
_SHAPING = 3  # vehicles in a lane at a station, from which they can move its centre
_GUIDING = 3  # stations on either side, over which a centre is smoothed
_CATCHMENT = 0.35  # of a lane's width: those further from its centre are not riding in it
_ROUNDS = 4
_NARROWEST = 1.8  # m, to which a lane may taper
_BUSY = 8  # vehicles at a station, from which a lane that none of them rides in is no lane
_ABREAST_WITHIN = 120.0  # m of a crossing, in which the two lanes must run side by side
_PARALLEL = 0.12  # the greatest slope of a lanelet that is a lane of this road


class LaneMap(NamedTuple):
    """Lanes count from the lowest `lat`. One that is absent at a station has edges there all the same."""

    nominal: Edges
    stations: np.ndarray  # their `lon`
    edges: np.ndarray  # (station, edge)
    exists: np.ndarray  # (station, lane)

    @classmethod
    def even(cls, edges: Edges, stations: np.ndarray) -> "LaneMap":
        count = len(stations)
        return cls(edges, stations, np.tile(edges, (count, 1)), np.ones((count, len(edges) - 1), bool))

    def shifted(self, by: float) -> "LaneMap":
        return self._replace(nominal=tuple(np.round(np.add(self.nominal, by), 3).tolist()), edges=self.edges + by)

    def straightened(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Each `lat`, moved to the same place in its lane between the nominal edges."""
        nominal = np.array(self.nominal)
        if (self.edges == nominal).all():
            return lat
        edges, rows = (
            np.column_stack([np.interp(lon, self.stations, each) for each in self.edges.T]),
            np.arange(len(lat)),
        )
        lane = np.clip((lat[:, None] >= edges).sum(axis=1) - 1, 0, len(nominal) - 2)
        left, right = edges[rows, lane], edges[rows, lane + 1]
        return nominal[lane] + (lat - left) / (right - left) * np.diff(nominal)[lane]

    def are_abreast(self, one: int, other: int, lon: float) -> bool:
        """Whether these lanes, and any between, run side by side near here. If not, one only leads into the next."""
        near = np.abs(self.stations - np.clip(lon, *self.stations[[0, -1]])) <= _ABREAST_WITHIN
        return bool(self.exists[near, min(one, other) : max(one, other) + 1].all(axis=1).any())


def stations_along(lon: np.ndarray) -> np.ndarray:
    first, last = (np.nanmin(lon), np.nanmax(lon)) if np.isfinite(lon).any() else (0.0, 0.0)
    return np.linspace(first, last + 1e-6, int(min((last - first) / _STATION, _MOST_STATIONS)) + 2)


def _vehicles_in(cells: np.ndarray, cars: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(np.unique(cells + count * cars.astype(np.int64)) % count, minlength=count)


def _filled(offsets: np.ndarray) -> np.ndarray:
    """(station, column), with NaN for what is unknown. There it follows the nearest columns, or else its own ends."""
    stations, is_known = np.arange(len(offsets)), np.isfinite(offsets)
    filled = np.zeros(offsets.shape)
    for column in np.flatnonzero(is_known.any(axis=0)):
        known = is_known[:, column]
        filled[:, column] = np.interp(stations, stations[known], offsets[known, column])
    by_length = np.argsort(-is_known.sum(axis=0), kind="stable")
    for rank, column in enumerate(by_length[1:], 1):
        guide, known = filled[:, by_length[:rank][np.abs(by_length[:rank] - column).argmin()]], is_known[:, column]
        apart_by = np.interp(stations, stations[known], (offsets[:, column] - guide)[known]) if known.any() else 0.0
        filled[:, column] = guide + apart_by
    return filled


def _kept_apart(edges: np.ndarray, core: int) -> np.ndarray:
    """No lane is narrower than `_NARROWEST`. The edges of the lane `core` stay, and the others give way."""
    least = _NARROWEST * np.arange(edges.shape[1])
    inner = np.minimum.accumulate((edges - least)[:, core::-1], axis=1)[:, ::-1]
    return least + np.maximum.accumulate(np.hstack([inner, (edges - least)[:, core + 1 :]]), axis=1)


def lanes_ridden(nominal: Edges, riding: LaneSamples, *, all_exist: bool) -> LaneMap:
    """Each lane's centre follows the vehicles that ride in it, where there are enough of them."""
    from scipy.ndimage import median_filter, uniform_filter1d

    stations, edges = stations_along(riding.lon), np.array(nominal)
    centres, widths, lanes = (edges[1:] + edges[:-1]) / 2, np.diff(edges), len(edges) - 1
    station = np.rint(np.interp(riding.lon, stations, np.arange(len(stations)))).astype(int)
    shifts, window = np.zeros((len(stations), lanes)), 2 * _GUIDING + 1
    for _ in range(_ROUNDS):
        offsets = riding.lat[:, None] - centres - shifts[station]
        lane = np.abs(offsets).argmin(axis=1)
        rides = riding.is_steady & (np.abs(offsets).min(axis=1) < _CATCHMENT * widths[lane])
        cells = (station * lanes + lane)[rides]
        vehicles = _vehicles_in(cells, riding.cars[rides], shifts.size).reshape(shifts.shape)
        found = np.full(shifts.shape, np.nan)
        found.flat[np.unique(cells)] = group_medians((riding.lat - centres[lane])[rides], cells)[0]
        shifts = _filled(np.where(vehicles >= _SHAPING, found, np.nan))
        shifts = uniform_filter1d(median_filter(shifts, (window, 1), mode="nearest"), window, axis=0, mode="nearest")
    moved = edges + (np.pad(shifts, ((0, 0), (1, 0)), "edge") + np.pad(shifts, ((0, 0), (0, 1)), "edge")) / 2
    is_quiet = _vehicles_in(station, riding.cars, len(stations)) < _BUSY
    # A road's thin ends say nothing, but neither may they vouch for a lane that its busy part lacks.
    is_quiet &= ~(median_filter(~is_quiet * 1, window) > 0).any()
    exists = (vehicles > 0) | is_quiet[:, None] | all_exist
    return LaneMap(nominal, stations, _kept_apart(moved, int(vehicles.sum(axis=0).argmax())), exists)


def lanes_mapped(bounds: Sequence[np.ndarray], lat: np.ndarray, lon: np.ndarray) -> LaneMap | None:
    """From lanelets, each as (left or right, point, lat or lon). Those count that run along the road and are driven."""
    stations = stations_along(lon)
    order = np.argsort(lon)
    lat, lon, pieces = lat[order], lon[order], []
    for sides in bounds:
        lines = [side[np.argsort(side[:, 1])] for side in sides]
        span = max(line[0, 1] for line in lines), min(line[-1, 1] for line in lines)
        near = slice(*np.searchsorted(lon, span))
        across = np.sort([np.interp(lon[near], line[:, 1], line[:, 0]) for line in lines], axis=0)
        covered = np.flatnonzero((stations >= span[0] - _STATION / 2) & (stations <= span[1] + _STATION / 2))
        if np.any((across[0] <= lat[near]) & (lat[near] <= across[1])) and len(covered) > 1:
            found = np.sort([np.interp(stations[covered], line[:, 1], line[:, 0]) for line in lines], axis=0)
            is_parallel = np.abs(np.gradient(found, stations[covered], axis=1)).min(axis=0) < _PARALLEL
            pieces.append(np.column_stack([covered, *found])[is_parallel])
    if not pieces or not len(table := np.vstack(pieces)):
        return None
    station, sides, middles = table[:, 0].astype(int), table[:, 1:], table[:, 1:].mean(axis=1)
    width = float(np.median(np.diff(sides))) or USUAL_WIDTH
    bins, counts = np.unique(np.round(middles[np.diff(sides)[:, 0] > width / 2], 1), return_counts=True)
    strengths = (np.abs(bins[:, None] - bins) < _CATCHMENT * width / 2) @ counts
    nominal = edges_around(
        apart(bins[strengths > 1], strengths[strengths > 1] + counts[strengths > 1], 0.75 * width), width
    )
    lane = np.clip(np.searchsorted(nominal, middles) - 1, 0, len(nominal) - 2)
    offsets, exists = np.full((len(stations), len(nominal)), np.nan), np.zeros((len(stations), len(nominal) - 1), bool)
    edge, misses = np.append(lane, lane + 1), (sides - np.array(nominal)[lane[:, None] + [0, 1]]).T.ravel()
    # Where lanelets disagree, as at a gore or a taper, the bound that keeps nearest to the road's course holds.
    farthest_first = np.argsort(-np.abs(misses))
    chosen = farthest_first[np.abs(misses[farthest_first]) < width / 2]
    offsets[np.tile(station, 2)[chosen], edge[chosen]] = misses[chosen]
    exists[station, lane] = True
    core = int(exists.sum(axis=0).argmax())
    return LaneMap(nominal, stations, _kept_apart(nominal + _filled(offsets), core), exists)
