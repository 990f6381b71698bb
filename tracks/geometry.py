"""World coordinates to road coordinates: `lon` along the direction of travel, and `lat` to its right."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .lanes import edges_from_labels, group_medians
from .tracks import Labels, TrackError, Tracks

_LEAST_MOVE = 0.05  # m
_METRES_PER_DEGREE = 150.0  # of road, for each degree of the heading's polynomial
_MOST_FITTED = 20_000
_ASKEW = np.radians(25)
_LONGEST_ROAD = 200_000.0  # m


class Moves(NamedTuple):
    """Short steps along the road."""

    middles: np.ndarray
    steps: np.ndarray
    owners: np.ndarray

    @classmethod
    def between(cls, points: np.ndarray, owners: np.ndarray) -> "Moves":
        """From each point to the next one with the same owner."""
        steps = np.diff(points, axis=0)
        real = (np.diff(owners) == 0) & (np.linalg.norm(steps, axis=1) > _LEAST_MOVE)
        return cls((points[:-1] + steps / 2)[real], steps[real], owners[1:][real])

    def only(self, chosen: np.ndarray) -> "Moves":
        return Moves(*(array[chosen] for array in self))


class Frame(NamedTuple):
    """A reference line with a point every metre or so."""

    line: np.ndarray
    headings: np.ndarray
    lengths: np.ndarray

    def _nearest(self, points: np.ndarray) -> np.ndarray:
        from scipy.spatial import KDTree

        return KDTree(self.line).query(np.where(np.isfinite(points), points, self.line[0]))[1]

    def project(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(lat, lon)."""
        index = self._nearest(points)
        (x, y), cos, sin = ((points - self.line[index]).T, np.cos(self.headings[index]), np.sin(self.headings[index]))
        return x * sin - y * cos, self.lengths[index] + x * cos + y * sin

    def follows(self, moves: Moves) -> bool:
        turn = np.angle((moves.steps @ [1, 1j]) * np.exp(-1j * self.headings[self._nearest(moves.middles)]))
        return bool(np.mean(np.abs(turn) < _ASKEW) > 0.85)


def fit_frame(moves: Moves, least_degree: int = 0, *, kinked: bool = False) -> Frame:
    """The line that most of the moves run along. Fitting medians keeps lane changes from bending it."""
    if not len(moves.steps):
        raise TrackError("no vehicle moves, so the road's direction is unknown")
    moves = moves.only(np.arange(0, len(moves.steps), 1 + len(moves.steps) // _MOST_FITTED))
    main, origin = np.exp(1j * np.angle((moves.steps @ [1, 1j]).sum())), np.median(moves.middles, axis=0)
    places, turns = ((moves.middles - origin) @ [1, 1j] / main, np.angle(moves.steps @ [1, 1j] / main).clip(-1.3, 1.3))
    start, length = places.real.min() - 1, np.ptp(places.real) + 2
    if length > _LONGEST_ROAD:
        raise TrackError(f"the positions span {length / 1000:.0f} km; are they in metres?")
    along = np.linspace(start, start + length, int(length) + 2)
    if kinked:
        bins = (places.real // 3).astype(int)
        heading = np.interp(along, group_medians(places.real, bins)[0], group_medians(turns, bins)[0])
    else:
        degree = min(least_degree + int(length / _METRES_PER_DEGREE), 12, len(turns) - 1)
        basis, weights = (chebyshev.chebvander(2 * (places.real - start) / length - 1, degree), np.ones(len(turns)))
        for count in range(40):
            fitted = np.linalg.lstsq(basis * weights[:, None], turns * weights)[0]
            off = np.abs(turns - basis @ fitted) + 1e-6
            # A median first, then a mean of the moves near it: rounded positions would bias the median alone.
            weights = off**-0.5 if count < 30 else np.maximum(1 - (off / (8 * np.median(off))) ** 2, 1e-3)
        heading = chebyshev.chebval(np.linspace(-1, 1, len(along)), fitted).clip(-1.3, 1.3)
    across = np.append(0, np.cumsum(np.diff(along) * np.tan((heading[1:] + heading[:-1]) / 2)))
    across += np.median(places.imag - np.interp(places.real, along, across))
    line = (along + 1j * across) * main
    lengths = np.append(0, np.cumsum(np.abs(np.diff(line))))
    return Frame(origin + np.column_stack([line.real, line.imag]), heading + np.angle(main), lengths)


def directions(moves: Moves, owners: int) -> np.ndarray:
    """For each owner: 0 if it moves with the majority, and 1 if against it."""
    steps = moves.steps @ [1, 1j]
    axis = np.exp(0.5j * np.angle(np.sum(steps**2 / np.abs(steps))))
    progress = np.bincount(moves.owners, (steps / axis).real, owners)
    return (progress * (np.sign(np.sign(progress).sum()) or 1) < 0).astype(int)


class _Road(NamedTuple):
    name: str
    rows: np.ndarray
    lat: np.ndarray
    lon: np.ndarray


def _scatter(lat: np.ndarray, lanes: np.ndarray) -> float:
    centres, _, index = group_medians(lat, lanes)
    return float(np.nanquantile(np.abs(lat - centres[index]), 0.75))


def _straightened(points: np.ndarray, moves: Moves, lanes: np.ndarray | None) -> tuple[np.ndarray, np.ndarray] | None:
    """(lat, lon), or None if the points do not lie along one road."""
    frame = fit_frame(moves)
    lat, lon = frame.project(points)
    if lanes is not None and (scatter := _scatter(lat, lanes)) > 0.05:
        other = fit_frame(moves, kinked=True)
        if _scatter(other.project(points)[0], lanes) < scatter / 2:
            frame, (lat, lon) = other, other.project(points)
    return (lat, lon) if frame.follows(moves) and (lanes is None or _scatter(lat, lanes) < 1.0) else None


def _roads(points: np.ndarray, cars: np.ndarray, lanes: np.ndarray | None, name: str) -> list[_Road] | None:
    moves, roads = Moves.between(points, cars), []
    against = directions(moves, cars.max() + 1) if len(moves.steps) else np.zeros(cars.max() + 1, int)
    for side in np.unique(against[cars]):
        rows = np.flatnonzero(against[cars] == side)
        found = _straightened(
            points[rows], moves.only(against[moves.owners] == side), None if lanes is None else lanes[rows]
        )
        if found is None:
            return None
        roads.append(_Road(f"{name} {'opposite' * side}".strip(), rows, *found))
    return roads


def _by_section(points: np.ndarray, cars: np.ndarray, lanes: np.ndarray | None, sections: Labels) -> Iterator[_Road]:
    order = np.argsort(sections.codes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(sections.codes[order])) + 1):
        name = sections.names[sections.codes[rows[0]]]
        if name and len(Moves.between(points[rows], cars[rows]).steps):
            for road in _roads(points[rows], cars[rows], None if lanes is None else lanes[rows], name) or []:
                yield road._replace(rows=rows[road.rows])


def from_world(
    time: np.ndarray,
    vehicle: Labels,
    points: np.ndarray,
    lane: Labels | None = None,
    section: Labels | None = None,
    usual_width: float = 3.6,
    length: np.ndarray | None = None,
) -> Tracks:
    """One road for each direction of travel. In a network, each named section is a road of its own."""
    order = np.lexsort((time, vehicle.codes))
    order = order[np.isfinite(points[order]).all(axis=1)]
    if not len(order):
        raise TrackError("there are no vehicle samples")
    time, cars, points = time[order], vehicle.codes[order], points[order]
    lanes = None if lane is None else lane.codes[order]
    roads = _roads(points, cars, lanes, "")
    if roads is None and section is not None:
        roads = list(_by_section(points, cars, lanes, section._replace(codes=section.codes[order])))
    if not roads:
        raise TrackError(
            "the vehicles do not follow one road, straight or gently curved; cut out one stretch, or map a road column"
        )
    edges, lats = {}, []
    for road in roads:
        found = None if lanes is None else edges_from_labels(road.lat, lanes[road.rows], usual_width)
        left = found[0] if found else np.quantile(road.lat, 0.02) - usual_width / 2
        edges[road.name] = np.round(np.subtract(found, left), 3) if found else None
        lats.append(road.lat - left)
    rows = np.concatenate([road.rows for road in roads])
    road_of = Labels(
        np.repeat(np.arange(len(roads)), [len(road.rows) for road in roads]), [road.name for road in roads]
    )
    names = told_apart(vehicle._replace(codes=cars[rows]), road_of)
    lon = np.concatenate([road.lon for road in roads])
    length = None if length is None else length[order][rows]
    return Tracks(time[rows], names, np.concatenate(lats), lon, lane_edges=edges, road=road_of, length=length)


def told_apart(vehicle: Labels, road: Labels) -> Labels:
    """An id that occurs on several roads becomes `id@road` on each."""
    pairs, codes = np.unique(vehicle.codes.astype(np.int64) * len(road.names) + road.codes, return_inverse=True)
    cars, roads = np.divmod(pairs, len(road.names))
    shared = np.bincount(cars) > 1
    return Labels(
        codes, [vehicle.names[c] + f"@{road.names[r]}" * int(shared[c]) for c, r in zip(cars, roads, strict=True)]
    )
