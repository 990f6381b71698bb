"""The recent observations, with the weight that every hypothesis gives them. Faulty ones get none."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ...planners.model import Model
from ...tracks.faults import SHORTEST_RUN, find_breaks, find_frozen
from .settings import Settings

LEAST_NOISE = 1e-3
_LONGEST_INTERVAL = 300  # steps
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0]) / np.sqrt(70)
_FEWEST_DIFFERENCES = 4
_SPREAD_BY_MEDIAN = 1.4826  # a normal's standard deviation, over the median of its size
_TRIM, _LEFT_BY_TRIMMING = 3.0, 0.987  # standard deviations; and what that leaves of a normal's
_PLAINLY_NOISIER = 5.0  # over the root of the count of differences: an excess that chance does not give
_WILD = 4.0  # standard deviations beyond the last move, for a sample that the fit has not reached
_ALONE = 0.5  # an outlier's neighbours are off by less than this share of it
_SEARCHED = 6 * SHORTEST_RUN  # the latest samples, in which breaks are sought
_FEWEST_REPORTED = 3  # bad samples in a row; fewer are only outliers
_FAULTS_KEPT = 8


class Fault(NamedTuple):
    step: int
    player: int
    kind: Literal["step", "frozen", "outliers"]


@dataclass(frozen=True)
class Samples:
    """Steps `first` onwards, each array as (step, observation size)."""

    first: int
    values: np.ndarray  # NaN where a sample is missing
    noise: np.ndarray  # the standard deviation assumed for each
    outlier: np.ndarray  # far from the best fit
    faulty: np.ndarray  # frozen, wild, or just after a step
    offset_spread: np.ndarray  # the standard deviation of a change in the sensor's offset; mostly zero
    faults: tuple[Fault, ...] = ()

    @classmethod
    def empty(cls, size: int) -> "Samples":
        numbers, marks = np.zeros((0, size)), np.zeros((0, size), bool)
        return cls(0, numbers, numbers, marks, marks, numbers)

    @property
    def end(self) -> int:
        return self.first + len(self.values)

    @cached_property
    def _usable(self) -> np.ndarray:
        """Flat values and weights, with room for steps to come."""
        good = ~(np.isnan(self.values) | self.outlier | self.faulty)
        usable = np.zeros((2, self.values.size + _LONGEST_INTERVAL * self.values.shape[1]))
        usable[0, : good.size] = np.where(good, self.values, 0.0).ravel()
        usable[1, : good.size] = (good / self.noise).ravel()
        return usable

    @cached_property
    def has_offsets(self) -> bool:
        return bool(self.offset_spread.any())

    def between(self, start: int, end: int) -> np.ndarray:
        """Flat values and weights. What is missing, bad or still to come has weight zero."""
        size = self.values.shape[1]
        return self._usable[:, (start - self.first) * size : (end - self.first) * size]

    def offset_variance(self, start: int, end: int) -> np.ndarray:
        return np.sum(self.offset_spread[start - self.first : end - self.first] ** 2, axis=0)

    def since(self, step: int) -> "Samples":
        cut = max(step - self.first, 0)
        arrays = (self.values, self.noise, self.outlier, self.faulty, self.offset_spread)
        values, noise, outlier, faulty, offset_spread = (array[cut:] for array in arrays)
        return Samples(self.first + cut, values, noise, outlier, faulty, offset_spread, self.faults)

    def extended(self, sample: np.ndarray, noise: np.ndarray) -> "Samples":
        unmarked = np.zeros(len(sample), bool)
        return replace(
            self,
            values=np.vstack([self.values, sample]),
            noise=np.vstack([self.noise, noise]),
            outlier=np.vstack([self.outlier, unmarked]),
            faulty=np.vstack([self.faulty, unmarked]),
            offset_spread=np.vstack([self.offset_spread, unmarked]),
        )

    def first_change_from(self, older: "Samples") -> int:
        """The first step that counts otherwise than it did in `older`, which begins at the same step."""
        count = len(older.values)
        changed = (self.noise[:count] != older.noise) | (self.offset_spread[:count] != older.offset_spread)
        changed |= (self.outlier | self.faulty)[:count] != (older.outlier | older.faulty)
        return self.first + int(np.append(changed.any(axis=1), True).argmax())


def with_sample(
    samples: Samples, sample: np.ndarray, model: Model, setting: float | str | None, window: int, settings: Settings
) -> Samples:
    """`setting` is the observer's `noise`."""
    if isinstance(setting, float):
        return samples.extended(sample, np.maximum(model.per_observation(setting), LEAST_NOISE))
    noise = np.maximum(model.per_observation(model.noise), LEAST_NOISE)
    trusted = np.where(samples.faulty, np.nan, samples.values)
    ratio, count = estimate_noise(np.vstack([trusted, sample])[-settings.noise_memory * window :], noise)
    # A smooth error shows a little in fourth differences too.
    expected = 2.0 if np.any(model.correlated_noise) else 1.0
    if setting == "estimate" or ratio > expected + _PLAINLY_NOISIER / np.sqrt(count + 1):
        noise = np.maximum(ratio * noise, LEAST_NOISE)
    samples = samples.extended(sample, noise)
    # The first estimates are rough, so they are revised while no hypothesis has yet forgotten a sample.
    if samples.end <= settings.youth * window and samples.end % 3 == 0:
        return replace(samples, noise=np.tile(noise, (len(samples.noise), 1)))
    return samples


def estimate_noise(values: np.ndarray, nominal: np.ndarray) -> tuple[float, int]:
    """How many times `nominal` the white noise is, and the number of fourth differences that show it.

    Smooth motion hardly moves a fourth difference, and outliers hardly move their median.
    """
    if len(values) < len(_FOURTH_DIFFERENCE):
        return 1.0, 0
    windows = np.lib.stride_tricks.sliding_window_view(values / nominal, len(_FOURTH_DIFFERENCE), axis=0)
    sizes = np.abs(windows @ _FOURTH_DIFFERENCE)
    sizes = sizes[np.isfinite(sizes)]
    if len(sizes) < _FEWEST_DIFFERENCES:
        return 1.0, 0
    inliers = sizes[sizes <= _TRIM * _SPREAD_BY_MEDIAN * np.median(sizes)]
    return float(np.sqrt(np.mean(inliers**2)) / _LEFT_BY_TRIMMING), len(sizes)


def with_outliers(samples: Samples, start: int, fitted: np.ndarray, settings: Settings) -> Samples:
    """Mark the samples from `start` on that lie far from `fitted` while their neighbours in time do not.

    A run of far samples may be a manoeuvre that the fit has missed, so it counts in full.
    """
    rows = slice(start - samples.first, None)
    expected = np.vstack([fitted, fitted[-1:]])[: samples.end - start]
    scores = (samples.values[rows] - expected) / samples.noise[rows]
    if len(fitted) < len(scores):
        last_move = np.abs(fitted[-1] - fitted[-min(len(fitted), 2)]) / samples.noise[-1]
        scores[-1] *= np.abs(scores[-1]) > _WILD * (1 + last_move)
    outlier = samples.outlier.copy()
    outlier[rows] = False
    for step, column in np.argwhere(np.abs(scores) > settings.outlier):
        sides = (scores[:step, column][::-1], scores[step + 1 :, column])
        neighbours = np.concatenate([side[np.isfinite(side)][:1] for side in sides])
        outlier[rows][step, column] = len(neighbours) > 0 and np.all(neighbours / scores[step, column] < _ALONE)
    return samples if np.array_equal(outlier, samples.outlier) else replace(samples, outlier=outlier)


def with_faults(samples: Samples, model: Model, oldest: int, settings: Settings) -> Samples:
    """Mark what no vehicle could have done. Nothing before the step `oldest` may change any more."""
    if not model.greatest_acceleration:
        return samples
    size = samples.values.shape[1]
    noise = samples.noise[-1].reshape(model.observation_shape)
    whole_noise = np.hypot(noise, model.correlated_noise)
    tracks = samples.values.reshape(-1, *model.observation_shape).swapaxes(0, 1)
    frozen = np.hstack([find_frozen(track, spread) for track, spread in zip(tracks, whole_noise, strict=True)])

    searched = max(len(frozen) - _SEARCHED, 0)
    values = np.where(frozen, np.nan, samples.values)[searched:]
    wild, steps = find_breaks(values, noise.ravel(), model.greatest_acceleration * model.dt**2)
    # A run that the start of the search cuts short was judged when it was whole.
    open_row = max(searched + 2 * SHORTEST_RUN if searched else 0, oldest - samples.first)
    faulty, offset_spread = samples.faulty.copy(), samples.offset_spread.copy()
    faulty[open_row:] = frozen[open_row:] | wild[open_row - searched :]
    faults = [fault for fault in samples.faults if fault.kind == "step" or fault.step < samples.first + open_row]

    for row, column in np.argwhere(steps[open_row - searched :]) + np.array([open_row, 0]):
        if not offset_spread[max(row - SHORTEST_RUN + 1, 0) : row + 1, column].any():
            size_of_step = abs(steps[row - searched, column])
            offset_spread[row, column] = 2 * size_of_step
            offset_spread[oldest - samples.first, column] += settings.step_blame * size_of_step
            faults.append(Fault(samples.first + int(row), int(column * len(tracks) // size), "step"))
    # An offset changes at the end of an interval, wherever a hypothesis has that.
    for row, column in np.argwhere(offset_spread[open_row:]) + np.array([open_row, 0]):
        faulty[row : row + model.replan_every, column] = True

    faults += _runs(frozen, len(tracks), samples.first, open_row, "frozen")
    # The newest samples are set aside only until it is clear whether they follow a step.
    faults += _runs(wild[:-SHORTEST_RUN], len(tracks), samples.first + searched, open_row - searched, "outliers")
    return replace(samples, faulty=faulty, offset_spread=offset_spread, faults=tuple(sorted({*faults})[-_FAULTS_KEPT:]))


def _runs(
    marks: np.ndarray, players: int, first: int, from_row: int, kind: Literal["frozen", "outliers"]
) -> list[Fault]:
    """A fault for each long run of marks that begins at `from_row` or later."""
    if not marks.any():
        return []
    found = []
    for player in range(players):
        marked = marks.reshape(len(marks), players, -1)[:, player].any(axis=1)
        for start, end in np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2):
            if end - start >= _FEWEST_REPORTED and start >= from_row:
                found.append(Fault(first + int(start), player, kind))
    return found
