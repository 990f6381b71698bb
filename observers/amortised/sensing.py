"""What a sensor makes of simulated paths: noise of many sizes, gaps and outliers."""

from typing import Any, NamedTuple

import numpy as np

from ...planners.model import Model
from ..filtering.smooth_error import smooth_error
from .datasets import Dataset
from .spec import NetworkSpec

NOISE_RANGE = (0.05, 3.0)  # times the model's
_USUAL_NOISE, _FAINT_NOISE = 0.65, 0.1  # shares of the episodes; the rest lie between `_FAINT` and the range's top
_FAINT = 0.4
_WITH_DROPOUTS, _MOST_DROPPED = 0.12, 0.6  # shares of the episodes, and of their samples
_WITH_A_GAP, _LONGEST_GAP = 0.12, 0.2
_WITH_OUTLIERS, _MOST_OUTLIERS = 0.1, 0.05
_OUTLIER_SIZES = (3.0, 100.0)  # times the noise


class Sensed(NamedTuple):
    dataset: Dataset
    noisy: Any  # without gaps or outliers
    seen: Any


def _log_uniform(random: np.random.Generator, ends: tuple[float, float], size: Any) -> np.ndarray:
    return np.exp(random.uniform(np.log(ends[0]), np.log(ends[1]), size))


def relabelled(spec: NetworkSpec, dataset: Dataset, random: np.random.Generator) -> Dataset:
    """Each episode under a symmetry of its own."""
    chosen = random.integers(len(spec.of_channels.source), size=len(dataset.lengths))

    def moved(values: np.ndarray, relabellings: Any) -> np.ndarray:
        source, sign, shift = (part[chosen, None] for part in relabellings)
        return (shift + sign * np.take_along_axis(values, source, axis=-1)).astype("f")

    return dataset._replace(
        paths=moved(dataset.paths, spec.of_channels), truths=moved(dataset.truths, spec.of_unknowns)
    )


def _smooth_errors(model: Model, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    errors, sizes = np.zeros(shape), model.per_observation(model.correlated_noise)
    for channel in np.flatnonzero(sizes):
        process = smooth_error(np.exp(-model.dt / model.per_observation(model.correlation_time)[channel]))
        state = random.multivariate_normal(0 * process.push, process.covariance, shape[0])
        for step in range(shape[1]):
            errors[:, step, channel] = sizes[channel] * state[:, -1]
            state = state @ process.transition.T + random.normal(size=(shape[0], 1)) * process.push
    return errors


def _missing(shape: tuple[int, ...], spec: NetworkSpec, random: np.random.Generator) -> np.ndarray:
    """Samples are lost for all players at once, for one row of the observation, or for one channel."""
    episodes, steps, channels = shape
    row = int(np.prod(spec.observation_shape[1:]))
    groups = np.arange(channels) // random.choice([channels, row, row, 1], (episodes, 1, 1))
    rates = (random.random(episodes) < _WITH_DROPOUTS) * random.uniform(0, _MOST_DROPPED, episodes)
    is_dropped = random.random(shape, "f") < rates[:, None, None]
    starts = random.uniform(-_LONGEST_GAP / 2, 1, (episodes, 1, channels)) * steps
    spans = (random.random((episodes, 1, 1)) < _WITH_A_GAP) * random.uniform(0, _LONGEST_GAP, starts.shape) * steps
    since = np.arange(steps)[:, None] - starts
    is_missing = np.take_along_axis(is_dropped | ((since >= 0) & (since < spans)), groups, axis=-1)
    is_missing[:, 0] &= ~is_missing[:, 0].all(axis=-1, keepdims=True)  # An episode begins with its first sample.
    return is_missing


def sensed(
    spec: NetworkSpec, model: Model, dataset: Dataset, random: np.random.Generator, *, spoilt: bool = True
) -> Sensed:
    """Unless `spoilt`, with just the model's own noise."""
    dataset = relabelled(spec, dataset, random)
    shape, each = dataset.paths.shape, (len(dataset.paths), 1, 1)
    kind = random.random(each) * spoilt
    faint, other = (_log_uniform(random, ends, each) for ends in ((NOISE_RANGE[0], _FAINT), (_FAINT, NOISE_RANGE[1])))
    noise = spec.noise * np.select([kind < _USUAL_NOISE, kind < _USUAL_NOISE + _FAINT_NOISE], [1.0, faint], other)
    noisy = (dataset.paths + _smooth_errors(model, shape, random) + noise * random.standard_normal(shape, "f")).astype(
        "f"
    )
    if not spoilt:
        return Sensed(dataset, noisy, noisy)
    rates = (random.random(each) < _WITH_OUTLIERS) * random.uniform(0, _MOST_OUTLIERS, each)
    seen, hit = noisy.copy(), np.nonzero(random.random(shape, "f") < rates)
    sizes = _log_uniform(random, _OUTLIER_SIZES, len(hit[0])) * random.choice([-1, 1], len(hit[0]))
    seen[hit] += spec.noise[hit[-1]] * sizes
    seen[_missing(shape, spec, random)] = np.nan
    return Sensed(dataset, noisy, seen)
