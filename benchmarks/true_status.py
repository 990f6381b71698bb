"""Is `converged` ever wrong? Random games with kinked, capped and regional constraints, up to 100 km from the origin.

The check rolls the controls out in NumPy and evaluates each constraint there. It shares no code with the solver.
"""

import sys
from collections import Counter

import jax.numpy as jnp
import numpy as np
from common import in_parallel, table
from jax.tree_util import Partial

import level2

HORIZON, DT, LIMIT = 8, 0.5, 3.0
STARTS = 100  # for each game
TOLERANCE = 1e-5
ORDERS = (1, 2)  # of the integrator: controls are speeds, or accelerations

# `xp` is numpy or jax.numpy; `c` holds an origin (x, y), an edge along x, and a width. A state is (x, y, v_x, v_y).


def corridor(xp, c, state, controls):
    return c[3] - xp.abs(state[..., 1] - c[1])


def capped_ceiling(xp, c, state, controls):
    return xp.minimum(c[1] + c[3] - state[..., 1], 0.3)


def saturating_ceiling(xp, c, state, controls):
    return xp.clip(c[1] + c[3] - state[..., 1], -1.5, 0.5)


def narrowing(xp, c, state, controls):
    return xp.where(state[..., 0] > c[0] + c[2], c[1] + c[3] - state[..., 1], 1.0)


def slow_zone(xp, c, state, controls):
    return xp.where(xp.abs(state[..., 0] - c[0] - c[2]) < 1.5, 0.3 * c[3] - xp.abs(controls[..., 1]), 1.0)


def apart(xp, c, state, controls):
    gaps = xp.abs(state[..., 0, :2] - state[..., 1, :2])
    return xp.maximum(gaps[..., :1], gaps[..., 1:]) - 0.5 * c[3]


KINDS = (corridor, capped_ceiling, saturating_ceiling, narrowing, slow_zone, apart)


def move(xp, order, state, control):
    if order == 1:
        return xp.concatenate([state[..., :2] + DT * (state[..., 2:] + control), state[..., 2:]], axis=-1)
    return state + DT * xp.concatenate([state[..., 2:], control], axis=-1)


def _cost(player):
    return lambda state, controls, goal: jnp.sum((state[player, :2] - goal) ** 2 + 0.5 * controls[player] ** 2)


def _in_jax(function, *fixed):
    return lambda *arguments: function(jnp, *fixed, *arguments)


# Made once, so that all games of one order share a compilation.
COSTS = [_cost(0), _cost(1)]
DYNAMICS = {order: _in_jax(move, order) for order in ORDERS}
RULES = [_in_jax(kind) for kind in KINDS]


def count_outcomes(job):
    """For one random game and `STARTS` starts: how many solves ended with each status, and how many wrongly."""
    order, seed = job
    random = np.random.default_rng([order, seed])
    origin = random.choice([-1, 1], 2) * 10 ** random.uniform(-1, 5, 2)
    constants = [np.array([*origin, random.uniform(-2, 4), random.uniform(0.8, 2.0)]) for _ in KINDS]
    # A few kinds bind in each game. The others are made too slack to.
    for kind in random.permutation(len(KINDS))[random.integers(1, 4) :]:
        constants[kind][3] = -1.0 if KINDS[kind] is apart else 1e3
    game = level2.Game(
        dynamics=[DYNAMICS[order]] * 2,
        costs=COSTS,
        constraints=[level2.Constraint(Partial(rule, c)) for rule, c in zip(RULES, constants, strict=True)],
        horizon=HORIZON,
        state_size=4,
        control_size=2,
        parameter_shape=(2,),
        control_bounds=(-LIMIT, LIMIT),
    )
    starts = random.uniform([-2, -0.7, 0, -0.5], [2, 0.7, 1, 0.5], (STARTS, 2, 4)) + np.append(origin, [0, 0])
    found = level2.solve(game, starts, origin + random.uniform([2, -3], [8, 4], (STARTS, 2, 2)))

    state, worst = starts, np.abs(found.controls).max(axis=(1, 2, 3)) - LIMIT
    for step in range(HORIZON):
        controls = found.controls[:, step] if step < HORIZON - 1 else None
        for kind, c in zip(KINDS, constants, strict=True):
            # The first state is given, and the last has no controls.
            if (controls is not None) if kind is slow_zone else step > 0:
                worst = np.maximum(worst, -kind(np, c, state, controls).min(axis=1))
        if controls is not None:
            state = move(np, order, state, controls)
    counts = Counter(str(level2.Status(status)) for status in found.status)
    counts["converged, with a constraint binding"] = np.sum(found.converged & (worst > -TOLERANCE))
    counts["converged, but broken"] = np.sum(found.converged & ~(worst <= TOLERANCE))
    counts["relaxed, but met"] = np.sum((found.status == level2.Status.RELAXED) & (worst <= 0))
    return counts


if __name__ == "__main__":
    solves = int(sys.argv[1]) if sys.argv[1:] else 100_000
    jobs = [(order, 1000 + seed) for order in ORDERS for seed in range(solves // STARTS // len(ORDERS))]
    total = Counter()
    for counts in in_parallel(count_outcomes, jobs):
        total.update(counts)
    columns = [
        *map(str, level2.Status),
        "converged, with a constraint binding",
        "converged, but broken",
        "relaxed, but met",
    ]
    table(["solves", *columns], [[f"{len(jobs) * STARTS:,}", *(f"{total[name]:,}" for name in columns)]])
