"""Kalman filters for one car along one axis.

The state is [position, speed, acceleration, wish, three stages of smooth measurement error]. The wish is the offset
from the lane's centre, or the desired speed. The acceleration follows the driver's plan with a lag, and strays from it.

Hypotheses differ only in what the driver plans, so they have a mean each but share a covariance. There is one
covariance for each grade of recording, since some recordings are rough and some drivers erratic. A rough one, such
as a camera's, has a smooth measurement error and accelerations that do not last; a clean one has neither.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from ...planners.driving.highway_driver import Constants
from ..filtering import kalman
from ..filtering.smooth_error import smooth_error

LAT, LON = 0, 1
POSITION, SPEED, ACCELERATION, WISH = range(4)
SIZE = 7
SEEN = np.array([1.0, 0, 0, 0, 0, 0, 1])  # a sample is the position plus the last stage of the error
IS_ROUGH = np.array([1.0, 1.0, 0.0, 0.0])  # for each grade
_NOISE_SHARES = np.array([1.0, 0.4, 1.0, 0.2])  # of the scenario's error, straying and drift
GRADES = len(IS_ROUGH)
_FIRST_SPREADS = ((10.0, 0.7, 0.5), (10.0, 40.0, 1.0))  # of position, speed and acceleration, on each axis


class Dynamics(NamedTuple):
    """next = coasting @ state + noise, but for the acceleration, which moves from its last value towards the plan."""

    coasting: Any
    inertia: Any  # (grades,): the share of the last acceleration that is kept
    noise: Any  # (grades, SIZE, SIZE)
    first: Any  # the same shape: the covariance before any sample


def dynamics_of(constants: Constants, axis: int) -> Dynamics:
    dt = constants.dt
    inertia = jnp.exp(-dt / jnp.where(IS_ROUGH, constants.lag[axis], constants.clean_lag[axis]))
    straying = jnp.where(IS_ROUGH, constants.acceleration_noise[axis], constants.clean_acceleration_noise[axis])
    if axis == LAT:
        drift, reach = constants.target_drift, constants.lane_offset
        wish_kept = jnp.exp(-dt * drift**2 / (2 * reach**2))
    else:
        drift = constants.speed_drift
        reach = constants.speed_reach
        wish_kept = jnp.ones(())
    error_transition, push, error_settled = smooth_error(jnp.exp(-dt / constants.correlation_time[axis]))

    first = jnp.diag(jnp.array([*_FIRST_SPREADS[axis], reach]) ** 2)
    if axis == LON:  # The desired speed lies within its reach of the first speed.
        tie = np.eye(4)
        tie[WISH, SPEED] = 1.0
        first = jnp.asarray(tie @ first @ tie.T)
    errors = (IS_ROUGH * _NOISE_SHARES * constants.correlated_noise[axis]) ** 2
    pushes = (_NOISE_SHARES * straying) ** 2 * (1 - inertia**2)
    drifts = (_NOISE_SHARES * drift) ** 2 * dt
    noise = [
        block_diag(jnp.diag(jnp.array([0, 0, pushes[grade], drifts[grade]])), errors[grade] * jnp.outer(push, push))
        for grade in range(GRADES)
    ]
    coasting = jnp.array([[1, dt, 0, 0], [0, 1, dt, 0], [0, 0, 0, 0], [0, 0, 0, wish_kept]])
    firsts = [block_diag(first, error * error_settled) for error in errors]
    return Dynamics(block_diag(coasting, error_transition), inertia, jnp.stack(noise), jnp.stack(firsts))


def moved(dynamics: Dynamics, means: Array, planned: Array, inertia: Array) -> Array:
    """`inertia` broadcasts against `planned`."""
    acceleration = inertia * means[..., ACCELERATION] + (1 - inertia) * planned
    return means @ dynamics.coasting.T + acceleration[..., None] * np.eye(SIZE)[ACCELERATION]


def spread_out(dynamics: Dynamics, covariances: Array, feedback: Array) -> Array:
    """`feedback` is how a usual driver's plan varies with its position, speed and wish."""
    slopes = jnp.zeros(SIZE).at[np.array([POSITION, SPEED, WISH])].set(feedback)
    transition = moved(dynamics, jnp.eye(SIZE), slopes, dynamics.inertia[:, None]).swapaxes(1, 2)
    return transition @ covariances @ transition.swapaxes(1, 2) + dynamics.noise


class Corrected(NamedTuple):
    means: Any
    covariances: Any
    squares: Any  # each hypothesis's squared innovation, over its variance
    log_likelihoods: Any


def corrected(means: Array, covariances: Array, sample: Array, noise: Array, usable: Array) -> Corrected:
    """`means` is (grades, styles, modes, SIZE). A sample that is not `usable` changes nothing."""
    outputs = np.vstack([SEEN, np.eye(SIZE)])

    def one_grade(means: Array, covariance: Array) -> kalman.Correction:
        joint = kalman.Gaussian(means @ outputs.T, outputs @ covariance @ outputs.T)
        return kalman.corrected(joint, sample, jnp.atleast_1d(usable / noise))

    found = jax.vmap(one_grade)(means, covariances)
    log_variances = found.log_determinant[:, None, None] + usable * jnp.log(noise**2)
    return Corrected(*found.after, found.chi_square, -(found.chi_square + log_variances) / 2)
