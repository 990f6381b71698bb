"""Faults of a sensor or a tracker: steps, bursts of wild samples, and frozen positions.

These functions know only how rough a track can be, and nothing of what its driver wants. A track is
(samples, coordinates) at a steady rate, with NaN where a sample is missing.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

SHORTEST_RUN = 5  # samples between two breaks; fewer are wild
_BREAK = 3.0  # standard deviations by which a move must differ from those around it
_STEP = 4.0  # standard errors by which the runs on either side of a break must be offset
_NEIGHBOURS = 9  # moves whose median is the local velocity
_FITTED = 7  # samples on either side of a break that measure its offset
_BENDS = 2.0  # how many samples' worth of the hardest acceleration a move may gain on its neighbours
_BEFORE_A_FREEZE = 8  # samples that show how a track behaved before it repeated itself


class Breaks(NamedTuple):
    """Both have the track's shape."""

    wild: np.ndarray  # True for a sample in a short run between breaks, or at an end
    steps: np.ndarray  # by how much the track is offset from this sample on; mostly zero


def find_breaks(track: np.ndarray, noise: np.ndarray, bend: float, times: np.ndarray | None = None) -> Breaks:
    """`noise` is each coordinate's standard deviation. `bend` is the greatest acceleration, per sample squared.

    `times`, in usual sampling intervals, are for a track whose rate is not steady.
    """
    times = np.arange(len(track)) if times is None else times
    found = Breaks(np.zeros(track.shape, bool), np.zeros(track.shape))
    for axis, values in enumerate(track.T):
        seen = np.flatnonzero(np.isfinite(values))
        if len(seen) < 2 * SHORTEST_RUN or not len(breaks := _breaks(times[seen], values[seen], noise[axis], bend)):
            continue
        runs = np.split(seen, breaks)
        long = [run for run in runs if len(run) >= SHORTEST_RUN]
        if 2 * sum(map(len, long)) < len(seen):  # Rough all over: the noise is wrong, not a few samples.
            continue
        found.wild[np.setdiff1d(seen, np.concatenate(long)), axis] = True
        for before, after in pairwise(long):
            near = np.append(before[-_FITTED:], after[:_FITTED])
            found.steps[after[0], axis] = _offset(times[near], values[near], near >= after[0], noise[axis], bend)
    return found


def _breaks(times: np.ndarray, values: np.ndarray, noise: float, bend: float) -> np.ndarray:
    """The samples that no vehicle could have reached from the one before."""
    gaps, moves = np.diff(times), np.diff(values)
    velocity = median_filter(moves / gaps, _NEIGHBOURS, mode="mirror")
    room = _BREAK * noise * np.sqrt(2 * gaps) + bend * gaps * (_BENDS + (gaps - 1) / 2)
    return 1 + np.flatnonzero(np.abs(moves - velocity * gaps) > room)


def _offset(times: np.ndarray, values: np.ndarray, is_after: np.ndarray, noise: float, bend: float) -> float:
    """Between two runs that lie on one parabola but for it; zero if noise or a manoeuvre could explain it."""
    resumed = times[is_after][0]
    gap = resumed - times[~is_after][-1]
    estimator = np.linalg.pinv(np.column_stack([is_after, np.vander(times - resumed + gap / 2, 3)]))[0]
    offset = float(estimator @ (values - values[0]))
    return offset if abs(offset) > _STEP * noise * np.linalg.norm(estimator) + bend * gap**2 / 2 else 0.0


def find_frozen(track: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """True for values that repeat the last exactly, where that cannot be a vehicle at rest.

    A noisy sensor does not repeat itself, and a moving vehicle does not stop within one sample.
    """
    repeats = np.vstack([np.zeros(track.shape[1], bool), track[1:] == track[:-1]])
    frozen = np.zeros(track.shape, bool)
    for axis in np.flatnonzero(repeats.any(axis=0)):
        edges = np.flatnonzero(np.diff(repeats[:, axis], prepend=False, append=False))
        for start, end in edges.reshape(-1, 2):
            earlier = track[max(start - _BEFORE_A_FREEZE, 0) : start]
            earlier = earlier[np.isfinite(earlier).all(axis=1)]
            if len(earlier) < SHORTEST_RUN:
                continue
            noisy = np.median(np.abs(np.diff(earlier[:, axis], 2))) > noise[axis] / 2
            moving = np.any(np.abs(earlier[-1] - earlier[-2]) > noise)
            frozen[start:end, axis] = (noisy and end - start > 1) or (moving and repeats[start:end].all())
    return frozen
