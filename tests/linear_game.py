"""A game whose closed loop is linear, and its exact posterior from one dense Gaussian, without level2's solver.

Two players on a line each pull towards a wish and towards the other. Each plans two steps ahead, and plays one.
"""

from functools import cache, partial

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import level2

NOISE, STRAY, COUPLING = 0.05, 0.02, 1.5
MEAN, SPREAD = np.array([0.5, -0.3]), np.array([0.8, 1.2])  # of each player's wish
START_SPREAD = 0.3


def _cost(player, state, controls, own):
    return (state[player, 0] - own) ** 2 + COUPLING * (state[0, 0] - state[1, 0]) ** 2 + controls[player, 0] ** 2


@cache
def game():
    costs = [partial(_cost, 0), partial(_cost, 1)]
    return level2.Game(
        dynamics=[lambda state, control: state + control] * 2, costs=costs, horizon=2, state_size=1, control_size=1
    )


def model(**changes):
    settings = {
        "parameter_bounds": (-30, 30),
        "parameter_prior": (MEAN, SPREAD),
        "noise": NOISE,
        "control_noise": STRAY,
        "state_prior": (0.0, START_SPREAD),
        "learning": 0,
    }
    return level2.Model(game=game(), **settings | changes)


def _next_state():
    """`next = by_state @ state + by_beliefs @ beliefs.ravel()`, from each player's first-order condition."""
    inverse = np.linalg.inv((2 + COUPLING) * np.eye(2) - COUPLING * np.eye(2)[::-1])
    return inverse, np.array([[*inverse[0], 0, 0], [0, 0, *inverse[1]]])


def observation_map(steps):
    """From `[beliefs, first state, strays]` to the states, one after another."""
    by_state, by_beliefs = _next_state()
    every = np.eye(6 + 2 * (steps - 1))
    states = [every[4:6]]
    for step in range(steps - 1):
        states.append(by_state @ states[-1] + by_beliefs @ every[:4] + STRAY * every[6 + 2 * step :][:2])
    return np.vstack(states)


def belief_prior(level):
    tied = np.tile(np.eye(2), (2, 1)) if level == 1 else np.eye(4)
    return np.tile(MEAN, 2), tied @ np.diag(np.resize(SPREAD, tied.shape[1]) ** 2) @ tied.T


def drawn(level, steps, random):
    """(beliefs, observations)."""
    beliefs = random.multivariate_normal(*belief_prior(level), method="eigh")
    inputs = np.concatenate([beliefs, random.normal(0, START_SPREAD, 2), random.normal(size=2 * (steps - 1))])
    return beliefs.reshape(2, 2), random.normal(observation_map(steps) @ inputs, NOISE).reshape(steps, 2, 1)


def exact_forecast(seen, prior):
    """(mean, standard deviation) of the state after the last that was seen."""
    outputs, steps = observation_map(len(seen) + 1), len(seen)
    inputs = block_diag(prior[1], START_SPREAD**2 * np.eye(2), np.eye(2 * steps))
    mean, covariance = outputs[:, :4] @ prior[0], outputs @ inputs @ outputs.T
    gain = np.linalg.solve(covariance[:-2, :-2] + NOISE**2 * np.eye(2 * steps), covariance[:-2, -2:]).T
    variances = np.diag(covariance[-2:, -2:] - gain @ covariance[:-2, -2:])
    return mean[-2:] + gain @ (seen.ravel() - mean[:-2]), np.sqrt(variances)


def exact_posterior(seen, prior, noise=NOISE):
    """(mean, covariance, log evidence) of the flat beliefs, given their prior (mean, covariance)."""
    outputs = observation_map(len(seen))
    by_beliefs, by_rest = (
        outputs[:, :4],
        outputs[:, 4:] * np.pad([START_SPREAD] * 2, (0, 2 * len(seen) - 2), constant_values=1),
    )
    spread = (
        by_beliefs @ prior[1] @ by_beliefs.T
        + by_rest @ by_rest.T
        + np.diag(np.broadcast_to(noise, seen.shape).ravel() ** 2)
    )
    gain = np.linalg.solve(spread, by_beliefs @ prior[1]).T
    evidence = multivariate_normal(by_beliefs @ prior[0], spread).logpdf(seen.ravel())
    return prior[0] + gain @ (seen.ravel() - by_beliefs @ prior[0]), prior[1] - gain @ by_beliefs @ prior[1], evidence
