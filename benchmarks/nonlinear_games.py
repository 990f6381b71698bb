"""Random games of 2 to 4 unicycles, each converged solve checked by IPOPT on every player's own problem."""

from functools import cache

import casadi as ca
import jax.numpy as jnp
import numpy as np
from common import table
from ipopt import QUIET
from jax.tree_util import Partial

import level2

HORIZON, DT, GAP, LIMIT, GAMES = 10, 0.2, 1.0, 2.0, 20


def move(xp, state, control):
    """`xp` is jax.numpy or casadi. Only this model is shared between the solver and its check."""
    x, y, heading, speed = (state[k] for k in range(4))
    return [
        x + DT * speed * xp.cos(heading),
        y + DT * speed * xp.sin(heading),
        heading + DT * control[0],
        speed + DT * control[1],
    ]


def stage_cost(xp, weights, states, control, goal, player):
    """Each is drawn to, or shuns, the next player round the ring, so there is no potential."""
    own, other = states[player], states[(player + 1) % len(states)]
    far = xp.sqrt(1 + (own[0] - goal[0]) ** 2 + (own[1] - goal[1]) ** 2)
    near = xp.exp(-((own[0] - other[0]) ** 2 + (own[1] - other[1]) ** 2) / 4)
    return weights[0] * far + weights[1] * near + weights[2] * (control[0] ** 2 + control[1] ** 2) + 0.1 * own[3] ** 2


def clearances(states, pairs):
    return [(states[i][0] - states[j][0]) ** 2 + (states[i][1] - states[j][1]) ** 2 - GAP**2 for i, j in pairs]


def _dynamics(state, control):
    return jnp.array(move(jnp, state, control))


@cache
def _cost(player):
    return lambda weights, state, controls, goal: stage_cost(jnp, weights, state, controls[player], goal, player)


def _apart(state, controls):
    return jnp.array(clearances(state, zip(*np.triu_indices(len(state), 1), strict=True)))


def random_game(players, seed):
    """(game, weights, start, goals): from a ring, towards its far side."""
    random = np.random.default_rng([players, seed])
    angles = 2 * np.pi * (np.arange(players) + random.uniform(-0.2, 0.2, players)) / players
    ring = random.uniform(1.5, 2.5, (players, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    start = np.column_stack([ring, angles + np.pi + random.normal(0, 0.3, players), random.uniform(0.5, 1.5, players)])
    weights = random.uniform([1, -1, 0.1], [3, 2, 0.5], (players, 3))
    game = level2.Game(
        dynamics=[_dynamics] * players,
        costs=[Partial(_cost(player), weights[player]) for player in range(players)],
        horizon=HORIZON,
        state_size=4,
        control_size=2,
        parameter_shape=(2,),
        control_bounds=(-LIMIT, LIMIT),
        constraints=[level2.Constraint(_apart)],
    )
    return game, weights, start, random.normal(-ring, 0.5)


def best_response_gain(weights, start, goals, controls):
    """The most that any player saves when IPOPT starts from its controls, the others' being fixed."""
    gains, players = [], range(len(start))
    for player in players:
        own, states, cost, rows = ca.SX.sym("own", 2, HORIZON - 1), list(start), 0, []
        for step in range(HORIZON - 1):
            cost += stage_cost(ca, weights[player], states, own[:, step], goals[player], player)
            states = [move(ca, states[i], own[:, step] if i == player else controls[step, i]) for i in players]
            rows += clearances(states, [(player, other) for other in players if other != player]) if step else []
        cost += stage_cost(ca, weights[player], states, [0, 0], goals[player], player)
        # A small first barrier keeps IPOPT near its start: the claim to check is a local one.
        local = {"ipopt.mu_init": 1e-7, "ipopt.bound_push": 1e-7, "ipopt.bound_frac": 1e-7}
        solver = ca.nlpsol("own", "ipopt", {"x": ca.vec(own), "f": cost, "g": ca.vertcat(*rows)}, QUIET | local)
        guess = controls[:, player].ravel()
        best = solver(x0=guess, lbx=-LIMIT, ubx=LIMIT, lbg=0, ubg=np.inf)["f"]
        now, gaps = ca.Function("now", [ca.vec(own)], [cost, ca.vertcat(*rows)])(guess)
        gains.append(float(now - best) if solver.stats()["success"] and gaps.full().min() > -1e-6 else np.inf)
    return max(gains)


if __name__ == "__main__":
    rows = []
    for players in (2, 3, 4):
        statuses, gains = [], []
        for seed in range(GAMES):
            game, weights, start, goals = random_game(players, seed)
            found = level2.solve(game, start, goals)
            statuses.append(found.status)
            if found.converged:
                gains.append(best_response_gain(weights, start, goals, found.controls))
        rows.append([players, *map(statuses.count, level2.Status), sum(np.less(gains, 1e-5)), f"{max(gains):.0e}"])
    table(["players", *map(str, level2.Status), "pass IPOPT's check", "largest gain"], rows)
