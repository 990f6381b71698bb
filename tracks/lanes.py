"""Lane edges, from where vehicles drive."""

import numpy as np

from .tracks import Edges, Tracks

USUAL_WIDTH = 3.6  # m
_NARROWEST = 2.4  # m
_BIN = 0.05  # m
_FARTHEST = 60.0  # m from the median: anything beyond is not on this road
_WANDER = 0.4  # m by which drivers stray from a lane's centre
_FAINTEST = 0.03  # of the highest density, for a peak to be a lane


def group_medians(values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The median and size of each group, and each value's group as an index into them."""
    _, index, counts = np.unique(groups, return_inverse=True, return_counts=True)
    ordered, starts = values[np.lexsort((values, index))], np.cumsum(counts) - counts
    return (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2, counts, index


def apart(places: np.ndarray, strengths: np.ndarray, least: float = _NARROWEST) -> np.ndarray:
    """The strongest places that keep their distance from one another, in order."""
    kept: list[float] = []
    for place in places[np.argsort(-strengths, kind="stable")]:
        if all(abs(place - other) >= least for other in kept):
            kept.append(place)
    return np.sort(kept)


def _edges_around(centres: np.ndarray, usual_width: float) -> Edges:
    gaps = np.diff(centres)
    single = gaps[gaps < 1.5 * usual_width]
    width = float(np.median(single)) if len(single) else usual_width
    # A lane that nobody used still lies between its neighbours.
    filled = [centres[:1]]
    for centre, gap in zip(centres[:-1], gaps, strict=True):
        filled.append(np.linspace(centre, centre + gap, max(round(gap / width), 1) + 1)[1:])
    every = np.concatenate(filled)
    return tuple(np.round([every[0] - width / 2, *(every[1:] + every[:-1]) / 2, every[-1] + width / 2], 3).tolist())


def edges_from_labels(lat: np.ndarray, lanes: np.ndarray, usual_width: float = USUAL_WIDTH) -> Edges | None:
    """Midway between the median positions of the samples that the file puts in each lane."""
    if not np.isfinite(lat).any():
        return None
    known = np.abs(lat - np.nanquantile(lat, 0.5, method="lower")) < _FARTHEST
    centres, counts, index = group_medians(lat[known], lanes[known])
    # A ramp's samples do not run along the road.
    steady = group_medians(np.abs(lat[known] - centres[index]), index)[0] < usual_width / 3
    return _edges_around(apart(centres[steady], counts[steady]), usual_width) if steady.any() else None


def estimate_edges(tracks: Tracks) -> Edges:
    """Midway between the peaks of the lateral positions' density."""
    from scipy.ndimage import gaussian_filter1d

    lat = tracks.rows.lat[np.isfinite(tracks.rows.lat)]
    middle = np.median(lat) if len(lat) else 0.0
    bins = middle + np.arange(-_FARTHEST, _FARTHEST, _BIN)
    density = gaussian_filter1d(np.histogram(lat, bins)[0].astype(float), _WANDER / _BIN)
    inner = density[1:-1]
    peaks = 1 + np.flatnonzero((inner >= density[:-2]) & (inner > density[2:]) & (inner > _FAINTEST * density.max()))
    centres = list(apart(bins[peaks] + _BIN / 2, density[peaks])) if len(peaks) else [middle]
    # A lane that was only being left, or entered, has no peak.
    near = lat[np.abs(lat - middle) < _FARTHEST]
    for end, side, reached in zip((0, -1), (-1, 1), np.quantile(near, [0.02, 0.98]) if len(near) else (), strict=False):
        if side * (reached - centres[end]) > 0.5 * USUAL_WIDTH:
            centres = sorted([*centres, centres[end] + side * USUAL_WIDTH])
    return _edges_around(np.array(centres), USUAL_WIDTH)
