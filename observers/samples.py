"""The recent observations, with the weight that every hypothesis gives them."""

from typing import NamedTuple

import numpy as np

_OUTLIER = 3.5  # standard deviations
_SMOOTHNESS = np.array([1.0, -4.0, 6.0, -4.0, 1.0]) / np.sqrt(70)
_PRIOR_COUNT = 4


class Samples(NamedTuple):
    """Steps `first` onwards, as (step, observation size). `values` is NaN where a sample is missing."""

    first: int
    values: np.ndarray
    noise: np.ndarray  # the standard deviation assumed for each
    outlier: np.ndarray

    @classmethod
    def empty(cls, size: int) -> "Samples":
        return cls(0, np.zeros((0, size)), np.zeros((0, size)), np.zeros((0, size), bool))

    @property
    def count(self) -> int:
        return self.first + len(self.values)

    def append(self, sample: np.ndarray, noise: np.ndarray) -> "Samples":
        rows = zip(self[1:], (sample, noise, np.zeros(len(sample), bool)), strict=True)
        return Samples(self.first, *(np.vstack(pair) for pair in rows))

    def since(self, step: int) -> "Samples":
        cut = max(step - self.first, 0)
        return Samples(self.first + cut, self.values[cut:], self.noise[cut:], self.outlier[cut:])

    def between(self, start: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Flat values and weights. What is missing, an outlier or still to come has weight zero."""
        rows = slice(start - self.first, end - self.first)
        known = self.values[rows].ravel()
        values, weights = np.zeros((2, (end - start) * self.values.shape[1]))
        usable = (known == known) & ~self.outlier[rows].ravel()
        np.copyto(values[: len(known)], known, where=usable)
        weights[: len(known)] = usable / self.noise[rows].ravel()
        return values, weights

    def with_outliers(self, start: int, fitted: np.ndarray) -> "Samples":
        """Mark the samples from `start` on that lie far from the fit while their neighbours in time do not.

        A run of far samples is a manoeuvre that the fit has missed, so it counts in full.
        """
        rows = slice(start - self.first, None)
        scores = (self.values[rows] - fitted[: self.count - start]) / self.noise[rows]
        outlier = self.outlier.copy()
        outlier[rows] = False
        for step, column in np.argwhere(np.abs(scores) > _OUTLIER):
            score = scores[step, column]
            before, after = (
                side[np.isfinite(side)][:1]
                for side in (scores[:step, column][::-1], scores[step + 1 :, column])
            )
            neighbours = np.append(before, after)
            outlier[rows][step, column] = len(neighbours) > 0 and np.all(neighbours / score < 0.5)
        return self._replace(outlier=outlier)


def estimate_noise(values: np.ndarray, nominal: np.ndarray) -> tuple[float, int]:
    """How many times `nominal` the white noise is, and the number of fourth differences that show it.

    Smooth motion hardly moves a fourth difference, and outliers hardly move their median.
    """
    if len(values) < len(_SMOOTHNESS):
        return 1.0, 0
    rough = np.lib.stride_tricks.sliding_window_view(values / nominal, len(_SMOOTHNESS), axis=0) @ _SMOOTHNESS
    rough = np.abs(rough[np.isfinite(rough)])
    if len(rough) < _PRIOR_COUNT:
        return 1.0, 0
    inliers = rough[rough <= 3 * 1.4826 * np.median(rough)]
    return float(np.sqrt(np.mean(inliers**2)) / 0.987), len(rough)  # 0.987: what trimming leaves of a normal
