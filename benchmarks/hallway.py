"""Two unicycles swap ends of a hallway. A player's one parameter is the y of its goal.

The agents in `tests/reference/hallway` come from another simulator, and play this game only roughly.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

import level2

DT, ENDS = 0.5, (4.0, -4.0)
START = [[-4, 0, 0], [4, 0, np.pi]]


def move(pose, command):
    speed, turn = command
    return pose + DT * jnp.array([speed * jnp.cos(pose[2]), speed * jnp.sin(pose[2]), turn])


def hinge(excess):
    return (jax.nn.softplus(10 * excess) / 10) ** 2


def cost(player, state, controls, side):
    (speed, turn), to_goal = controls[player], jnp.array([ENDS[player], side]) - state[player, :2]
    gap = jnp.sqrt(jnp.sum((state[0, :2] - state[1, :2]) ** 2) + 1e-9)
    off_course = state[player, 2] - jnp.arctan2(to_goal[1], to_goal[0])
    total = 60 * to_goal @ to_goal + 100.08 * (speed**2 + 10 * turn**2) + 0.2 * (speed * turn) ** 2
    total += 60 * hinge(jnp.sqrt(state[player, 1] ** 2 + 1e-9) - 2.16) + 20 * hinge(2 - gap)
    return total + 1.108 * jnp.arctan2(jnp.sin(off_course), jnp.cos(off_course)) ** 2


def positions(state):
    return state[:, :2]


@cache
def model():
    sizes = {"horizon": 10, "state_size": 3, "control_size": 2, "control_bounds": ([0, -0.4], [1, 0.4])}
    game = level2.Game(dynamics=[move] * 2, costs=[partial(cost, 0), partial(cost, 1)], **sizes)
    prior = START, [0.2, 0.2, 0.05]
    return level2.Model(game=game, parameter_bounds=(-2, 2), state_prior=prior, noise=0.02, dt=DT, observe=positions)
