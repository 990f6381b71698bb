"""Noise, speeds and accelerations, from positions alone."""

import warnings
from typing import NamedTuple

import numpy as np

_MEDIAN_FOURTH_DIFFERENCE = 0.6745 * np.sqrt(70)  # of white noise with unit variance
_FEWEST_FITTED = 3


def white_noise(positions: np.ndarray) -> np.ndarray:
    """Its standard deviation, for samples at a steady rate along the first axis; 0 where they are too few.

    Fourth differences leave little of any motion, and their median ignores a few faults.
    """
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # All may be missing.
        typical = np.nanmedian(np.abs(np.diff(positions, 4, axis=0)), axis=0) if len(positions) > 4 else np.nan
    return np.nan_to_num(np.broadcast_to(typical, positions.shape[1:])) / _MEDIAN_FOURTH_DIFFERENCE


class Motion(NamedTuple):
    position: np.ndarray
    speed: np.ndarray
    acceleration: np.ndarray


def motion(time: np.ndarray, values: np.ndarray, at: np.ndarray, span: float) -> Motion:
    """From a parabola through the samples within `span` seconds of each of `at`, or through the nearest three.

    Near an end the window slides inwards, so that it keeps its length. Beyond the ends the result is NaN.
    """
    known = np.isfinite(values)
    time, values = time[known], values[known]
    if len(time) < _FEWEST_FITTED:
        return Motion(*np.full((3, len(at)), np.nan))
    count = int(np.clip(2 * round(span / np.median(np.diff(time))) + 1, _FEWEST_FITTED, len(time)))
    nearest = np.rint(np.interp(at, time, np.arange(len(time)))).astype(int)
    window = np.clip(nearest - count // 2, 0, len(time) - count)[:, None] + np.arange(count)
    powers = (time[window] - at[:, None])[..., None] ** np.arange(3) / [1, 1, 2]
    fitted = (np.linalg.pinv(powers) @ (values[window] - values[nearest, None])[..., None])[..., 0]
    fitted[:, 0] += values[nearest]
    fitted[(at < time[0] - 1e-6) | (at > time[-1] + 1e-6)] = np.nan
    return Motion(*fitted.T)
