"""The racing and merging problems of DGSQP (arXiv 2203.16478): python benchmarks/races.py [starts] [track ...]."""

import sys
import time
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from common import table

import level2

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import racing

RAMP, LANE, RADIUS, CRUISE = np.pi / 12, 0.3, 0.1, 0.3  # the merge: an angle, two lengths and a speed
CORNERS = np.array([[1.5 + LANE / np.tan(RAMP), LANE], [1.5 + LANE / np.sin(RAMP), 0.0]])  # of the ramp's two sides
GOALS = np.array([4.0, 4.5, 4.25])  # m along the lane


def point_mass(state, control):
    """By Kutta's third-order rule."""

    def rate(state):
        speed, heading = state[2:]
        return jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), control[0] / racing.MASS, control[1]])

    first = rate(state)
    second = rate(state + racing.DT * first / 2)
    return state + racing.DT * (first + 4 * second + rate(state + racing.DT * (2 * second - first))) / 6


def off_course(car, weight, state, goal):
    return weight / 2 * jnp.array([1, 10, 1, 1]) @ (state[car] - jnp.array([goal, LANE / 2, CRUISE, 0])) ** 2


def merging_cost(car, state, controls, goal):
    return off_course(car, 1, state, goal) + 0.05 * jnp.sum(controls[car] ** 2)


def within_the_sides(car, state, controls):
    from_corners = state[car, :2] - CORNERS
    tilts = jnp.where((car == 2) & (from_corners[:, 0] < 0), RAMP, 0.0)
    return np.array([-1, 1]) * (jnp.cos(tilts) * from_corners[:, 1] - jnp.sin(tilts) * from_corners[:, 0]) - RADIUS


def apart(state, controls):
    return jnp.sum((state[:, :2] - jnp.roll(state[:, :2], 1, axis=0)) ** 2, axis=1) - (2 * RADIUS) ** 2


def merge():
    fastest, cars = np.array([np.inf, np.inf, 2, np.inf]), range(3)
    return level2.Game(
        dynamics=[point_mass] * 3,
        costs=[partial(merging_cost, car) for car in cars],
        terminal_costs=[partial(off_course, car, 10) for car in cars],
        horizon=21,
        state_size=4,
        control_size=2,
        state_bounds=(-fastest, fastest),
        control_bounds=([-2, -4.5], [2, 4.5]),
        constraints=[
            *(level2.Constraint(partial(within_the_sides, car), car) for car in cars),
            level2.Constraint(apart),
        ],
    )


def before_the_merge(random):
    """Two cars are in the lane, and one is on the ramp. The guess is half throttle."""
    while True:
        along, across, *rest = (random.uniform(-1, 1, (3, 4)) * [0.25, 0.05, 0.009, np.radians(2.5)]).T
        headings, on_the_ramp = np.array([0, 0, RAMP]), (0.25 - (CORNERS[1, 0] + 1.5) / 2) * np.tan(RAMP)
        places = (along + 1j * across) * np.exp(1j * headings) + [
            0.5j * LANE,
            0.5 + 0.5j * LANE,
            0.25 + 1j * on_the_ramp,
        ]
        if abs(places[0].real - places[1].real) > 2.4 * RADIUS:
            return np.column_stack([places.real, places.imag, CRUISE + rest[0], headings + rest[1]]), np.array([1.0, 0])


def track(curvatures):
    return racing.race(curvatures), racing.RIVALRY, partial(racing.on_the_grid, curvatures)


TRACKS = {str(degrees): partial(track, racing.bend(degrees)) for degrees in (45, 75, 90)} | {
    "chicane": partial(track, racing.chicane(45)),
    "merge": lambda: (merge(), GOALS, before_the_merge),
}


def outcome(game, start, parameters, guess):
    began = time.perf_counter()
    found = level2.solve(game, start, parameters, guess=guess)
    taken = time.perf_counter() - began
    passes = found.converged and bool(level2.check_nash(game, start, parameters, found.controls))
    return (
        passes,
        found.status == level2.Status.RELAXED,
        found.status == level2.Status.FAILED,
        "jump" in found.message,
        found.iterations,
        taken,
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 50
    rows = []
    for name in sys.argv[2:] or TRACKS:
        (game, parameters, draw), random = TRACKS[name](), np.random.default_rng(7)
        cases = [draw(random) for _ in range(count)]
        for is_guessed in (True, False):
            found = np.array(
                [outcome(game, start, parameters, guess if is_guessed else None) for start, guess in cases]
            )
            counts = *found[:, :4].sum(axis=0).astype(int), int(found[:, 4].max())
            rows.append([name, "yes" if is_guessed else "no", *counts, f"{np.median(found[:, 5]):.2f}"])
            print(*rows[-1], file=sys.stderr)
    table(
        ["track", "guess", "converged and checked", "relaxed", "failed", "jump named", "most steps", "median s"], rows
    )
