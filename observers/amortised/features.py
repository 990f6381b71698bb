"""From noisy samples to a network's inputs: each channel's level and slope, smoothed at three gains.

They are Kalman filters of constant velocity, so the start and the gaps need no rules of their own. Variances are in
units of the usual noise's.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...planners.model import TURN
from .spec import NetworkSpec

QUICK, MIDDLING, SLOW = range(3)
_AGITATIONS = np.array([[30.0], [1.0], [1 / 30]], np.float32)  # each filter's process noise, over the typical
_OUTLIER = 5.0  # standard deviations of the quick filter's innovation
_ROUGHNESS_MEMORY = 20  # samples
_LOST = 1e5  # a variance from which a filter starts afresh
_EARLY = 0.1  # of an episode
_FINEST = 0.01  # of a typical step: a smaller noise would leave float32 behind


class ChannelMotion(NamedTuple):
    """How each channel moves in the simulations."""

    noise: Any
    slope: Any  # the root mean square of a step
    bend: Any  # that of a second difference

    @classmethod
    def of(cls, spec: NetworkSpec, paths: np.ndarray) -> "ChannelMotion":
        """`paths` are (episode, step, channel), and may end in NaN."""
        steps = np.asarray(wrapped(spec, np.diff(paths, axis=1)))
        slope, bend = (np.sqrt(np.nanmean(each**2, axis=(0, 1))) for each in (steps, np.diff(steps, axis=1)))
        alike = spec.of_channels.source
        slope, bend = slope[alike].mean(axis=0), bend[alike].mean(axis=0)
        noise = np.maximum(spec.noise, _FINEST * slope)
        return cls(*np.array([noise, np.maximum(slope, _FINEST * noise), np.maximum(bend, _FINEST * noise)], "f"))


class ChannelFilters(NamedTuple):
    """The first five are (gain, channel), and the rest by channel."""

    level: Any
    slope: Any
    level_variance: Any
    covariance: Any
    slope_variance: Any
    has_begun: Any
    is_missing: Any  # the latest sample, or it was set aside
    was_outlier: Any  # the latest that was given
    innovation: Any  # in standard deviations
    roughness: Any  # its recent mean square
    count: Any  # of samples in that mean

    @classmethod
    def before_any(cls, channels: int) -> "ChannelFilters":
        by_gain, no, zero = np.zeros((3, channels), "f"), np.zeros(channels, bool), np.zeros(channels, "f")
        return cls(*[by_gain] * 2, by_gain + 1, by_gain, by_gain + 1, no, ~no, no, zero, zero + 1, zero + 1)  # type: ignore[call-arg]


def wrapped(spec: NetworkSpec, differences: Any) -> Any:
    if not spec.is_angle.any():
        return differences
    return differences - np.float32(TURN) * spec.is_angle * (differences / TURN).round()


def predicted(filters: ChannelFilters, motion: ChannelMotion) -> ChannelFilters:
    """One step on, before its sample."""
    pushes = _AGITATIONS * (motion.bend / motion.noise) ** 2
    return filters._replace(
        level=filters.level + filters.slope,
        level_variance=filters.level_variance + 2 * filters.covariance + filters.slope_variance + pushes / 4,
        covariance=filters.covariance + filters.slope_variance + pushes / 2,
        slope_variance=filters.slope_variance + pushes,
    )


def expected_sample(filters: ChannelFilters, motion: ChannelMotion) -> tuple[Array, Array]:
    """(mean, standard deviation) of the next, by the quick filter."""
    ahead = predicted(filters, motion)
    return ahead.level[QUICK], motion.noise * jnp.sqrt(ahead.level_variance[QUICK] + 1)


def filtered(spec: NetworkSpec, motion: ChannelMotion, filters: ChannelFilters, sample: Array) -> ChannelFilters:
    """A lone far sample is set aside. At a second in a row the track has moved, and the filters start afresh."""
    ahead, is_given = predicted(filters, motion), jnp.isfinite(sample)
    sample = jnp.where(is_given, sample, 0.0)
    misses, total = wrapped(spec, sample - ahead.level), ahead.level_variance + 1
    innovation = misses[QUICK] / (motion.noise * jnp.sqrt(total[QUICK]))
    is_tracking = filters.has_begun & (ahead.level_variance[MIDDLING] < _LOST)
    is_far = innovation**2 > _OUTLIER**2 * jnp.maximum(filters.roughness, 1.0)
    starts = is_given & (~is_tracking | (is_far & filters.was_outlier))
    is_used = is_given & is_tracking & ~is_far

    def chosen(at_a_start: Any, updated: Array, name: str) -> Array:
        unseen = jnp.where(is_tracking, getattr(ahead, name), getattr(filters, name))
        return jnp.where(starts, at_a_start, jnp.where(is_used, updated, unseen))

    level_gain, slope_gain = ahead.level_variance / total, ahead.covariance / total
    count = jnp.minimum(filters.count + is_used, _ROUGHNESS_MEMORY)
    left = jnp.maximum(ahead.slope_variance - slope_gain * ahead.covariance, 0.0)
    return ChannelFilters(
        level=chosen(sample, ahead.level + level_gain * misses, "level"),
        slope=chosen(0.0, ahead.slope + slope_gain * misses, "slope"),
        level_variance=chosen(1.0, level_gain, "level_variance"),
        covariance=chosen(0.0, slope_gain, "covariance"),
        slope_variance=chosen(4 * (motion.slope / motion.noise) ** 2, left, "slope_variance"),
        has_begun=filters.has_begun | is_given,
        is_missing=~(starts | is_used),
        was_outlier=jnp.where(is_given, ~(starts | is_used), filters.was_outlier),
        innovation=jnp.where(is_used, innovation, 0.0),
        roughness=filters.roughness + jnp.where(is_used, innovation**2 - filters.roughness, 0.0) / count,
        count=count,
    )


def features_of(spec: NetworkSpec, filters: ChannelFilters, age: Array) -> Array:
    """`age` is 0 at the first sample."""
    level, slope, is_angle = filters.level[MIDDLING], filters.slope[MIDDLING], spec.is_angle
    one, other = spec.pairs.T
    gaps = jnp.where(is_angle[one], jnp.sin(level[one] - level[other]), level[one] - level[other])
    played = jnp.minimum(age, spec.steps).astype(level.dtype) / spec.steps
    since_a_tick = (age % spec.stride).astype(level.dtype)
    return jnp.concatenate(
        [
            level[spec.is_placed & ~is_angle],
            jnp.sin(level[is_angle]),
            jnp.cos(level[is_angle]),
            slope,
            *(wrapped(spec, filters.level[gain] - level) for gain in (QUICK, SLOW)),
            *(filters.slope[gain] - slope for gain in (QUICK, SLOW)),
            gaps * filters.has_begun[one] * filters.has_begun[other],
            slope[one] - slope[other],
            filters.innovation,
            jnp.log(filters.roughness + _FINEST),
            jnp.log(filters.level_variance[MIDDLING]),
            filters.is_missing.astype(level.dtype),
            jnp.stack([played, _EARLY / (_EARLY + played), since_a_tick]),
        ]
    )


class Envelope(NamedTuple):
    """Of each feature, over the simulations."""

    mean: Any
    spread: Any
    lowest: Any
    highest: Any

    @classmethod
    def of(cls, features: np.ndarray) -> "Envelope":
        spread = features.std(axis=0)
        return cls(features.mean(axis=0), np.where(spread > 0, spread, 1), features.min(axis=0), features.max(axis=0))

    def standardised(self, features: Array) -> Array:
        return (jnp.clip(features, self.lowest, self.highest) - self.mean) / self.spread

    def excess(self, features: Array) -> Array:
        """How far the strangest feature lies outside, in standard deviations."""
        return (jnp.abs(features - jnp.clip(features, self.lowest, self.highest)) / self.spread).max()
