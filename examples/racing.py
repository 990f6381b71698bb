"""Two small cars race through a bend. Each wants to get far, and to be ahead; their controls cannot change abruptly.

The problem and its numbers are from Zhu and Borrelli, "A Sequential Quadratic Programming Approach to the Solution of
Open-Loop Generalized Nash Equilibria" (arXiv 2203.16478).
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import level2

DT, STEPS = 0.1, 25
HALF_WHEELBASE, MASS, DRAG = 0.13, 2.366, 0.1
HALF_WIDTH, APART = 1.0, 0.4  # m: of the track; between the cars' centres
HARDEST = np.array([2.1, 0.436])  # acceleration and steering
QUICKEST = DT * np.array([10.0, 4.5])  # their change in a step
RIVALRY = np.array([5.0, 5.0])  # each car's parameter: its weight on being ahead
X, Y, SPEED, HEADING, ALONG, ACROSS = range(6)  # a car's state; the heading is relative to the track
JOINTS = np.array([1.0, 5.0, 9.0])  # m along the track: a straight, two arcs, and a straight


def bend(degrees):
    """The curvature of each arc."""
    return np.full(2, np.radians(degrees) / (JOINTS[2] - JOINTS[0]))


def chicane(degrees):
    return np.array([1, -1]) * np.radians(degrees) / np.diff(JOINTS)


def car(curvatures, state, control):
    """A kinematic bicycle. The curvature jumps at each joint."""
    along = state[ALONG]
    curvature = jnp.sum(curvatures * ((JOINTS[:-1] <= along) & (along < JOINTS[1:])))
    direction = jnp.sum(curvatures * (jnp.clip(along, JOINTS[:-1], JOINTS[1:]) - JOINTS[:-1]))
    slip = jnp.arctan(jnp.tan(control[1]) / 2)
    speed, course = state[SPEED], state[HEADING] + slip
    turning = speed * jnp.sin(slip) / HALF_WHEELBASE
    progress = speed * jnp.cos(course) / (1 - curvature * state[ACROSS])
    resistance = DRAG * (speed * jnp.abs(speed) + turning**2) / (2 * MASS)
    velocity = speed * jnp.cos(direction + course), speed * jnp.sin(direction + course)
    rates = *velocity, control[0] - resistance, turning - curvature * progress, progress, speed * jnp.sin(course)
    return state + DT * jnp.array(rates)


def effort(i, state, controls, rivalry, *, previous):
    return (jnp.sum(controls[i] ** 2) + jnp.sum((controls[i] - previous[i]) ** 2)) / 2


def standing(i, state, rivalry):
    return rivalry * jnp.arctan(state[1 - i, ALONG] - state[i, ALONG]) - 10 * state[i, ALONG]


def smoothness(i, state, controls, *, previous):
    change = controls[i] - previous[i]
    return jnp.concatenate([QUICKEST - change, QUICKEST + change])


def clearance(state, controls):
    return jnp.sum((state[0, :2] - state[1, :2]) ** 2) - APART**2


@cache
def for_each_car(function):
    """Made once, so that all tracks share one compilation."""
    return [partial(function, i) for i in range(2)]


def race(curvatures, information="open-loop"):
    sides = np.where(np.arange(6) == ACROSS, HALF_WIDTH, np.inf)
    own = [level2.Constraint(each, player=i, steps=slice(-1)) for i, each in enumerate(for_each_car(smoothness))]
    return level2.Game(
        dynamics=[Partial(car, curvatures)] * 2,
        costs=for_each_car(effort),
        terminal_costs=for_each_car(standing),
        horizon=STEPS + 1,
        state_size=6,
        control_size=2,
        state_bounds=(-sides, sides),
        control_bounds=(-HARDEST, HARDEST),
        constraints=[*own, level2.Constraint(clearance)],
        information=information,
    )


@jax.jit
def lane_following(curvatures, start):
    """Controls with which each car keeps its speed and its distance from the middle; and the states."""

    def step(state, _):
        off = state - start
        controls = -jnp.column_stack([off[:, SPEED], 5 * off[:, ACROSS] + off[:, HEADING]]).clip(-HARDEST, HARDEST)
        following = jax.vmap(partial(car, curvatures))(state, controls)
        return following, (controls, following)

    return jax.lax.scan(step, start, length=STEPS)[1]


def on_the_grid(curvatures, random):
    """(start, guess): the cars are close together near the first joint, and the guess keeps them apart."""
    while True:
        first, angle = random.uniform([0.1, -HALF_WIDTH], [1.0, HALF_WIDTH]), random.uniform(0, 2 * np.pi)
        along, across = np.transpose([first, first + 1.2 * APART * np.array([np.cos(angle), np.sin(angle)])])
        radius, turned = 1 / curvatures[0], curvatures[0] * np.maximum(along - JOINTS[0], 0)
        x = np.minimum(along, JOINTS[0]) + (radius - across) * np.sin(turned)
        y = radius - (radius - across) * np.cos(turned)
        start = np.column_stack([x, y, random.uniform(2, 3, 2), np.zeros(2), along, across])
        guess, states = map(np.array, lane_following(curvatures, start))
        gaps = np.linalg.norm(states[:, 0, :2] - states[:, 1, :2], axis=1)
        if along.min() >= 0 and np.abs(across).max() <= HALF_WIDTH and gaps.min() >= APART:
            return start, guess


def main():
    game, (start, guess) = race(bend(90)), on_the_grid(bend(90), np.random.default_rng(0))
    found = level2.solve(game, start, RIVALRY, guess=guess)
    print(f"The solve is {found.status} after {found.iterations} steps; the cars get {found.states[-1, :, ALONG]} m.")
    return found


if __name__ == "__main__":
    main()
