"""World coordinates to road coordinates: `lon` along the direction of travel, and `lat` to its right."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .lanes import group_medians
from .tracks import TrackError

_LEAST_MOVE = 0.05  # m
_METRES_PER_POWER = 150.0  # of road, for each degree of the heading's polynomial
_USUAL_DEGREE = 12  # at most, for a road's length alone
_ADDED_DEGREES = (0, 2, 6, 14, 30)  # tried in turn, for a road that bends more often
_MOST_FITTED = 20_000  # moves
_MEDIAN_ROUNDS, _MEAN_ROUNDS = 30, 10  # of reweighted least squares
_OUTLYING = 8.0  # median errors, beyond which a move is not along the road
_LEAST_OUTLYING = 0.02  # radians
_KINK_SPACING = 3.0  # m
_STEEPEST = 1.3  # radians from the main direction, which a line of this kind can follow
_GREATEST_TURN = np.radians(125)
_ASKEW = np.radians(25)  # from the line
_FOLLOWING_SHARE = 0.85  # of the distance driven, which must not be askew
_LONGEST_ROAD = 200_000.0  # m
_STRETCHES = (30.0, 120.0)  # m: a short one shows a bend, and a long one a slight slant
_DISSENTING = 0.25  # of the vehicles on a stretch, which may go against a common drift
_DRIFT = 0.5  # m that a fitted line may leave
_IN_LANE = 1.0  # m of scatter
_ON_CENTRE = 0.05  # m of scatter, which no other line could better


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
        (x, y) = (points - self.line[index]).T
        cos = np.cos(self.headings[index])
        sin = np.sin(self.headings[index])
        return x * sin - y * cos, self.lengths[index] + x * cos + y * sin

    def follows(self, moves: Moves) -> bool:
        turn = np.angle((moves.steps @ [1, 1j]) * np.exp(-1j * self.headings[self._nearest(moves.middles)]))
        return bool(np.average(np.abs(turn) < _ASKEW, weights=np.linalg.norm(moves.steps, axis=1)) > _FOLLOWING_SHARE)


def fit_frame(moves: Moves, added_degree: int = 0, *, kinked: bool = False) -> Frame:
    """The line that most of the moves run along. Fitting medians keeps lane changes from bending it."""
    if not len(moves.steps):
        raise TrackError("no vehicle moves, so the road's direction is unknown")
    moves = moves.only(np.arange(0, len(moves.steps), 1 + len(moves.steps) // _MOST_FITTED))
    main, origin = np.exp(1j * np.angle((moves.steps @ [1, 1j]).sum())), np.median(moves.middles, axis=0)
    places = (moves.middles - origin) @ [1, 1j] / main
    turns = np.angle(moves.steps @ [1, 1j] / main).clip(-_STEEPEST, _STEEPEST)
    start, length = places.real.min() - 1, np.ptp(places.real) + 2
    if length > _LONGEST_ROAD:
        raise TrackError(f"the positions span {length / 1000:.0f} km; give their unit, as in --units x=mm,y=mm")
    along = np.linspace(start, start + length, int(length) + 2)
    if kinked:
        bins = (places.real // _KINK_SPACING).astype(int)
        heading = np.interp(along, group_medians(places.real, bins)[0], group_medians(turns, bins)[0])
    else:
        degree = min(added_degree + min(int(length / _METRES_PER_POWER), _USUAL_DEGREE), len(turns) - 1)
        basis, weights = (chebyshev.chebvander(2 * (places.real - start) / length - 1, degree), np.ones(len(turns)))
        for count in range(_MEDIAN_ROUNDS + _MEAN_ROUNDS):
            fitted = np.linalg.lstsq(basis * weights[:, None], turns * weights)[0]
            off = np.abs(turns - basis @ fitted) + 1e-6
            # A median first, then a mean of the moves near it: rounded positions would bias the median alone.
            near = np.maximum(1 - (off / max(_OUTLYING * np.median(off), _LEAST_OUTLYING)) ** 2, 1e-3)
            weights = off**-0.5 if count < _MEDIAN_ROUNDS else near
        heading = chebyshev.chebval(np.linspace(-1, 1, len(along)), fitted).clip(-_STEEPEST, _STEEPEST)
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


def common_drift(lat: np.ndarray, lon: np.ndarray, cars: np.ndarray, fewest: int = 2) -> float:
    """How far nearly all vehicles move sideways together, which drivers do only if the road does.

    Rows are by vehicle and then time. A stretch counts if `fewest` vehicles cover it.
    """
    known = np.isfinite(lat) & np.isfinite(lon)
    lat = lat[known]
    lon = lon[known]
    cars = cars[known]
    drifts = [0.0]
    for stretch in _STRETCHES:
        place = np.floor(lon / stretch)
        entries = 1 + np.flatnonzero((np.diff(place) > 0) & (np.diff(cars) == 0))
        share = (stretch * place[entries] - lon[entries - 1]) / (lon[entries] - lon[entries - 1])
        at_entry = lat[entries - 1] + share * (lat[entries] - lat[entries - 1])
        covered = (np.diff(cars[entries]) == 0) & (np.diff(place[entries]) > 0)
        moved, where = np.diff(at_entry)[covered], place[entries[:-1]][covered]
        order = np.lexsort((moved, where))
        _, starts, counts = np.unique(where[order], return_index=True, return_counts=True)
        dissenters = (_DISSENTING * counts).astype(int)
        least, most = moved[order][starts + dissenters], moved[order][starts + counts - 1 - dissenters]
        together = np.where(counts >= fewest, np.clip(0.0, least, most), 0.0)
        drifts.append(np.ptp(np.append(0.0, np.cumsum(together))))
    return float(max(drifts))


def _scatter(lat: np.ndarray, lanes: np.ndarray | None) -> float:
    """Of most samples around their lanes' centres."""
    if lanes is None:
        return 0.0
    centres, _, index = group_medians(lat, lanes)
    return float(np.quantile(np.abs(lat - centres[index]), 0.75))


def straightened(
    points: np.ndarray, cars: np.ndarray, lanes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """(lat, lon) by the simplest line that the vehicles keep to, if there is one. Rows are by vehicle and time."""
    moves = Moves.between(points, cars)

    def placed_by(frame: Frame) -> tuple[np.ndarray, np.ndarray] | None:
        lat, lon = frame.project(points)
        fits = np.ptp(frame.headings) < _GREATEST_TURN and frame.follows(moves)
        return (
            (lat, lon) if fits and _scatter(lat, lanes) < _IN_LANE and common_drift(lat, lon, cars) < _DRIFT else None
        )

    smooth = next(filter(None, (placed_by(fit_frame(moves, degree)) for degree in _ADDED_DEGREES)), None)
    if lanes is None or (smooth and _scatter(smooth[0], lanes) < _ON_CENTRE):
        return smooth
    kinked = placed_by(fit_frame(moves, kinked=True))
    if smooth and kinked:
        return kinked if _scatter(kinked[0], lanes) < _scatter(smooth[0], lanes) / 2 else smooth
    return smooth or kinked
