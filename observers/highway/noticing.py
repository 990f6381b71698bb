"""When did the follower start to act as if the changer were coming into its lane?

Each hypothesis is a moment from which the follower heeds the changer, or that it never does, with a style and a grade
of recording. Each has a Kalman filter on the follower's track, and takes the other cars as they were recorded.

Level 1 says that the follower acted by the time of the crossing, or was content with the gap. Level 2 adds that it
acted only afterwards. A follower who never acts is no evidence of a mistake: it may just accept short gaps.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp, softmax

from ...planners.driving.highway_driver import Constants, accelerate, constants_of, gains_of, surroundings
from ...planners.driving.scenario import Scenario
from ...tracks.lane_changes import AFTER, BEFORE, Interaction
from ...tracks.safety import along, hardest_braking
from ..filtering.noise import noise_of_each
from . import axis
from .axis import GRADES, LON, POSITION, SIZE, SPEED, WISH
from .bank import feedback_along
from .lane_change import Noticing

_ONSETS = 55  # moments, evenly over the window
_TIME_GAP_DEVIATIONS = np.linspace(-2.0, 3.0, 6)
_LEAST_SPREAD = 0.35  # of a time gap's logarithm: drivers differ more after a cut-in than while they follow
# A cut-in is answered far more firmly than a slowly shrinking gap, so these reach well beyond the scenario's weight.
_GAP_WEIGHTS = np.array([0.002, 0.008, 0.03, 0.12, 0.5])
_ANTICIPATION = 2.0  # s before the changer moves, from which a follower may act on its signal
_BRAKING_LAG = 0.35  # s: a driver who reacts does so more promptly than it drifts back to its plan
_UNKNOWN_LAG = 0.4  # s, at 90%: the tracks show when braking built up, and not how long that took this driver
_LEAST_AFTER = 0.6  # s of track that must follow a moment, for a reaction to show
_LEAST_BEFORE = 1.0  # s of track before the crossing, for a follower to be called late
_CONTENT = 0.3  # the prior chance that a follower does not act
_REACTED = 0.9  # the posterior chance from which a moment is given
_NEEDED = 0.3  # m/s²: less braking than this is no reaction
_CHANGER = np.array([0.0, 1.0, 0.0])  # Cars are in the order: follower, changer, leader.
_LEADER = np.array([0.0, 0.0, 1.0])


class _Window(NamedTuple):
    """At each step of a fixed grid around the crossing; NaN where a car was not recorded."""

    time: np.ndarray
    samples: np.ndarray  # the follower's lon
    lon: np.ndarray  # (steps, 3), smoothed
    speed: np.ndarray


def _window(interaction: Interaction, dt: float) -> _Window:
    follower = interaction.paths["follower"]
    nearest = follower.time[np.abs(follower.time - interaction.change.time).argmin()]
    time = nearest + dt * np.arange(-round(BEFORE / dt), round(AFTER / dt) + 1)
    lon, speed = np.full((2, len(time), 3), np.nan)
    for car, role in enumerate(("follower", "changer", "leader")):
        if role in interaction.paths:
            lon[:, car], speed[:, car], _ = along(interaction.paths[role], time)
    rows = np.rint(np.interp(time, follower.time, np.arange(len(follower.time)))).astype(int)
    early_by = time - follower.time[rows]
    samples = np.where(np.abs(early_by) < 0.501 * dt, follower.positions[rows, 1] + early_by * speed[:, 0], np.nan)
    origin = follower.positions[0, 1]
    return _Window(time, samples - origin, lon - origin, speed)


@partial(jax.jit, static_argnums=1)
def _filtered(constants: Constants, horizon: int, window: _Window, heeding: Array, noise: Array) -> tuple[Array, ...]:
    """Log likelihoods and sums of squared innovations, (grades, styles, onsets); and a cautious driver's braking."""
    deviations, weights = (grid.ravel() for grid in np.meshgrid(_TIME_GAP_DEVIATIONS, _GAP_WEIGHTS))
    time_gaps = constants.time_gap * jnp.exp(jnp.maximum(constants.time_gap_spread, _LEAST_SPREAD) * deviations)
    gains, dynamics = gains_of(constants, horizon, 3, jnp.ones(1), weights), axis.dynamics_of(constants, LON)
    cautious = np.flatnonzero((deviations == 1) & (weights == np.median(_GAP_WEIGHTS)))[0]

    def advance(now: Any, inputs: Any) -> tuple[Any, Array]:
        (means, covariances, log_likelihoods, squares, started), (sample, lon, speed, heeds_changer) = now, inputs
        usable = jnp.isfinite(sample)
        first = jnp.zeros(SIZE).at[np.array([POSITION, SPEED, WISH])].set(jnp.array([sample, speed[0], speed[0]]))
        means = jnp.where(usable & ~started, first, means)
        covariances = jnp.where(started, covariances, dynamics.first)
        update = axis.corrected(means, covariances, jnp.nan_to_num(sample), noise, usable)

        seen = jnp.isfinite(lon + lon[0]) * (_CHANGER + _LEADER)
        lon, speed = jnp.nan_to_num(lon), jnp.nan_to_num(speed)
        around = surroundings(constants, gains, lon[0], lon, speed, seen)
        by_style = around._replace(behind=around.behind[:, None], in_front=around.in_front[:, None])
        own = update.means[..., POSITION], update.means[..., SPEED], update.means[..., WISH]
        heeds = seen * (heeds_changer[:, None] * _CHANGER + _LEADER)
        planned, extra = accelerate(constants, by_style, own, time_gaps[:, None], heeds)
        means = axis.moved(dynamics, update.means, planned, dynamics.inertia[:, None, None])
        covariances = axis.spread_out(dynamics, update.covariances, feedback_along(constants, around))
        totals = log_likelihoods + update.log_likelihoods, squares + update.squares
        return (means, covariances, *totals, started | usable), -(extra[0, cautious, -1] * seen) @ _CHANGER

    zeros = jnp.zeros((GRADES, len(weights), heeding.shape[1]))
    first = jnp.zeros((*zeros.shape, SIZE)), dynamics.first, zeros, zeros, jnp.array(False)
    (_, _, log_likelihoods, squares, _), braking = jax.lax.scan(advance, first, (*window[1:], heeding))
    style_prior = jax.nn.log_softmax(-(deviations**2) / 2)
    return log_likelihoods, squares, style_prior, braking


def noticing(interaction: Interaction, scenario: Scenario) -> Noticing:
    """For an interaction that has a follower."""
    change, window = interaction.change, _window(interaction, scenario.dt)
    follower, seen = interaction.paths["follower"], np.isfinite(window.samples)
    spacing = (BEFORE + AFTER) / _ONSETS
    onsets = change.time - BEFORE + spacing * (np.arange(_ONSETS) + 0.5)
    # Who sees a changer turn back has no more cause to heed it.
    until = np.fmin(change.ended, np.inf) if change.abandoned else np.inf
    heeding = (window.time[:, None] >= np.append(onsets, np.inf)) & (window.time[:, None] < until)
    noise = max(float(noise_of_each(follower.positions)[1]), scenario.noise)
    constants = constants_of(scenario)._replace(
        car_length=np.array(interaction.paths["changer"].length), lane_edges=None, clean_lag=np.full(2, _BRAKING_LAG)
    )
    with jax.enable_x64(True):
        found = _filtered(constants, scenario.horizon, window, heeding.astype(float), noise)
    log_likelihoods, squares, style_prior, cautious_braking = map(np.asarray, found)

    misfit = float(squares.ravel()[log_likelihoods.argmax()] / max(seen.sum(), 1))
    evidence = logsumexp(log_likelihoods / max(misfit, 1.0) + style_prior[:, None], axis=(0, 1))
    evidence, never = evidence[:-1], evidence[-1]
    together = window.time[seen & np.isfinite(window.lon[:, 1])]
    first, last = together[[0, -1]] if len(together) else (np.inf, -np.inf)
    earliest = np.fmax(np.fmin(change.began, change.time - 1.0) - _ANTICIPATION, change.time - BEFORE)
    timely = (onsets >= earliest) & (onsets < change.time)
    late = (onsets > change.time) & (onsets <= last - _LEAST_AFTER)

    def mean(chosen: np.ndarray) -> float:
        return float(logsumexp(evidence[chosen]) - np.log(chosen.sum()))

    level_one = np.logaddexp(np.log(1 - _CONTENT) + mean(timely), np.log(_CONTENT) + never)
    can_be_late = late.any() and first <= change.time - _LEAST_BEFORE
    log_bayes_factor = mean(late) - level_one if can_be_late else 0.0
    needed = bool(np.max(cautious_braking[window.time >= change.time], initial=0.0) > _NEEDED)
    possible = timely | late
    reacted = softmax([np.log(1 - _CONTENT) + mean(possible), np.log(_CONTENT) + never])[0]
    if reacted < _REACTED:
        return Noticing(np.nan, np.nan, np.nan, np.nan, needed, log_bayes_factor, misfit)
    borders = np.append(onsets[possible] - spacing / 2, onsets[possible][-1] + spacing / 2)
    low, noticed, high = np.interp([0.05, 0.5, 0.95], np.append(0, softmax(evidence[possible]).cumsum()), borders)
    low, high = noticed - np.hypot(noticed - low, _UNKNOWN_LAG), noticed + np.hypot(high - noticed, _UNKNOWN_LAG)
    braking = hardest_braking(follower, noticed, change.time + AFTER)
    return Noticing(float(noticed), float(low), float(high), braking, needed, log_bayes_factor, misfit)
