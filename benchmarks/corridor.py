"""Two people pass in a corridor. A player's one parameter is the side that it keeps to, from -1 to 1 m."""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np

import level2

DT, STEPS = 0.2, 30
START = np.array([[-3.0, 0.0], [3.0, 0.0]])  # along, across


def walk(position, velocity):
    return position + DT * velocity


def cost(walker, state, controls, side):
    crowding = jnp.exp(-jnp.sum((state[0] - state[1]) ** 2))
    off_pace = controls[walker] - jnp.array([1.0 - 2 * walker, 0.0])
    return (state[walker, 1] - side) ** 2 + 3 * crowding + 2 * off_pace @ off_pace


@cache
def game():
    sizes = {"horizon": 14, "state_size": 2, "control_size": 2}
    return level2.Game(dynamics=[walk] * 2, costs=[partial(cost, 0), partial(cost, 1)], control_bounds=(-2, 2), **sizes)


@cache
def model(**changes):
    settings = {"parameter_bounds": (-1, 1), "state_prior": (START, 0.3), "noise": 0.01, "dt": DT, "replan_every": 2}
    return level2.Model(game=game(), **settings | changes)
