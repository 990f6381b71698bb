"""The recent observations, with the weight that every hypothesis gives them."""

from typing import NamedTuple

import numpy as np

from ..planners.model import Model

LEAST_NOISE = 1e-3
_OUTLIER = 3.5  # standard deviations
_WILD = 4.0
_ROOM = 300  # steps: the longest replanning interval
_SMOOTHNESS = np.array([1.0, -4.0, 6.0, -4.0, 1.0]) / np.sqrt(70)
_PRIOR_COUNT = 4


class Samples(NamedTuple):
    """Steps `first` onwards, as (step, observation size). `values` is NaN where a sample is missing."""

    first: int
    values: np.ndarray
    noise: np.ndarray  # the standard deviation assumed for each
    outlier: np.ndarray
    usable: np.ndarray  # flat values and weights, with room for steps to come

    @classmethod
    def of(cls, first: int, values: np.ndarray, noise: np.ndarray, outlier: np.ndarray) -> "Samples":
        usable, good = np.zeros((2, values.size + _ROOM * values.shape[1])), ~(np.isnan(values) | outlier)
        usable[:, : values.size] = np.where(good, values, 0.0).ravel(), (good / noise).ravel()
        return cls(first, values, noise, outlier, usable)

    @classmethod
    def empty(cls, size: int) -> "Samples":
        return cls.of(0, np.zeros((0, size)), np.zeros((0, size)), np.zeros((0, size), bool))

    @property
    def end(self) -> int:
        return self.first + len(self.values)

    def since(self, step: int) -> "Samples":
        cut = max(step - self.first, 0)
        return Samples(
            self.first + cut,
            self.values[cut:],
            self.noise[cut:],
            self.outlier[cut:],
            self.usable[:, cut * self.values.shape[1] :],
        )

    def between(self, start: int, end: int) -> np.ndarray:
        """Flat values and weights. What is missing, an outlier or still to come has weight zero."""
        size = self.values.shape[1]
        return self.usable[:, (start - self.first) * size : (end - self.first) * size]

    def with_outliers(self, start: int, fitted: np.ndarray) -> "Samples":
        """Mark the samples from `start` on that lie far from the fit while their neighbours in time do not.

        A run of far samples is a manoeuvre that the fit has missed, so it counts in full.
        """
        rows = slice(start - self.first, None)
        scores = (self.values[rows] - np.vstack([fitted, fitted[-1:]])[: self.end - start]) / self.noise[rows]
        outlier = self.outlier.copy()
        outlier[rows] = False
        if len(fitted) < len(scores):  # The fit stops a step short, so only a wild newest sample can be told.
            scores[-1] *= np.abs(scores[-1]) > _WILD * (
                1 + np.abs(fitted[-1] - fitted[-min(len(fitted), 2)]) / self.noise[-1]
            )
        for step, column in np.argwhere(np.abs(scores) > _OUTLIER):
            score = scores[step, column]
            sides = (scores[:step, column][::-1], scores[step + 1 :, column])
            neighbours = np.concatenate([side[np.isfinite(side)][:1] for side in sides])
            outlier[rows][step, column] = len(neighbours) > 0 and np.all(neighbours / score < 0.5)
        return (
            self if np.array_equal(outlier, self.outlier) else Samples.of(self.first, self.values, self.noise, outlier)
        )


def weighed(
    samples: Samples, sample: np.ndarray, model: Model, setting: float | str | None, window: int
) -> tuple[Samples, int]:
    """With the new sample, and the first step whose weight has changed. `setting` is the observer's `noise`."""
    nominal = np.maximum(model.per_observation(setting if isinstance(setting, float) else model.noise), LEAST_NOISE)
    values, changed = np.vstack([samples.values, sample]), samples.end
    if not isinstance(setting, float):
        ratio, evidence = estimate_noise(values[-16 * window :], nominal)
        plainly_noisier = ratio > 1 + np.any(model.correlated_noise) + 5 / np.sqrt(evidence + 1)
        if setting == "estimate" or plainly_noisier:
            nominal = np.maximum(ratio * nominal, LEAST_NOISE)
        # The first estimates are rough, so they are revised while no hypothesis has yet forgotten a sample.
        if changed < 2 * window and changed % 3 == 2 and np.any(samples.noise != nominal):
            changed = 0
    noise = np.vstack([samples.noise, nominal])
    noise[changed - samples.first :] = nominal
    return Samples.of(samples.first, values, noise, np.vstack([samples.outlier, np.zeros(len(sample), bool)])), changed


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
