"""World coordinates to road coordinates: `lon` along the direction of travel, and `lat` to its right."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .lanes import group_medians
from .strides import Strides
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
_WIDEST_SWEEP = 9.0  # m across the road, within which through traffic stays
_STRAY_MOVES = 0.02  # of a through vehicle's moves, which may be askew
_THROUGH_SHARE = 0.4  # of the distance driven
_ACROSS = 0.3  # of its way: a vehicle that gets less far along the road is crossing it
_LONGEST_ROAD = 200_000.0  # m
_STRETCHES = (30.0, 120.0)  # m: a short one shows a bend, and a long one a slight slant
_DISSENTING = 0.25  # of the vehicles on a stretch, which may go against a common drift
_DRIFT = 0.5  # m that a fitted line may leave
_SHIFT = 1.5  # m, if none leaves less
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

    @classmethod
    def along(cls, points: np.ndarray, owners: np.ndarray) -> "Moves":
        """Strides at even distances along each owner's track."""
        strides = Strides.of(points, owners)
        return cls(points, strides.chords, owners).only(strides.evenly_spaced())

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

    def _are_along(self, moves: Moves) -> np.ndarray:
        turn = np.angle((moves.steps @ [1, 1j]) * np.exp(-1j * self.headings[self._nearest(moves.middles)]))
        return np.abs(turn) < _ASKEW

    def follows(self, moves: Moves) -> bool:
        return bool(np.average(self._are_along(moves), weights=np.linalg.norm(moves.steps, axis=1)) > _FOLLOWING_SHARE)

    def through_traffic(self, moves: Moves) -> np.ndarray:
        """The owners that neither enter, leave nor cross the road; or all, if those are too few to be the road."""
        owners, starts, index = np.unique(moves.owners, return_index=True, return_inverse=True)
        lat = self.project(moves.middles)[0]
        is_through = np.maximum.reduceat(lat, starts) - np.minimum.reduceat(lat, starts) < _WIDEST_SWEEP
        is_through &= np.bincount(index, ~self._are_along(moves)) <= _STRAY_MOVES * np.bincount(index)
        return owners[is_through] if is_through[index].mean() >= _THROUGH_SHARE else owners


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
    progress *= np.abs(progress) > _ACROSS * np.bincount(moves.owners, np.abs(steps), owners)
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


def frame_of(points: np.ndarray, cars: np.ndarray, lanes: np.ndarray | None, *, is_mapped: bool) -> Frame | None:
    """The simplest line that the through traffic keeps to, if there is one. Rows are by vehicle and time.

    Where a map gives the lanes, they may drift from the line.
    """
    moves = Moves.along(points, cars)
    if not len(moves.steps):
        return None

    def tried(moves: Moves, drift: float = _DRIFT, **form: Any) -> tuple[Frame, float] | None:
        """With the scatter in the lanes."""
        frame = fit_frame(moves, **form)
        is_through = np.isin(moves.owners, through := frame.through_traffic(moves))
        if not is_through.all():
            frame = fit_frame(moves.only(is_through), **form)
        rows = np.isin(cars, through)
        lat, lon = frame.project(points[rows])
        scatter = _scatter(lat, None if lanes is None else lanes[rows])
        fits = np.ptp(frame.headings) < _GREATEST_TURN and frame.follows(moves.only(is_through))
        return (frame, scatter) if fits and scatter < _IN_LANE and common_drift(lat, lon, cars[rows]) < drift else None

    smooth = next(filter(None, (tried(moves, added_degree=degree) for degree in _ADDED_DEGREES)), None)
    if not (smooth and smooth[1] < _ON_CENTRE):
        kinked = tried(Moves.between(points, cars), kinked=True) if lanes is not None else None
        smooth = kinked if kinked and not (smooth and smooth[1] <= 2 * kinked[1]) else smooth
    # Lanes that shift or taper move all their traffic sideways too, and can be followed if they do so only a little.
    loosest = np.inf if is_mapped else _SHIFT
    smooth = smooth or next(
        filter(None, (tried(moves, loosest, added_degree=each) for each in _ADDED_DEGREES[2:4])), None
    )
    return smooth[0] if smooth else None
