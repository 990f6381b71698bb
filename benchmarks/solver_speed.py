"""The solver against IPOPT, Fatrop and nashopt; derivatives, batches, long horizons, more cars and random games."""

import contextlib
import io
from functools import partial
from importlib.util import find_spec

import fatrop
import ipopt
import jax
import jax.numpy as jnp
import numpy as np
from common import seconds, side_by_side, table
from reference import queue_of, random_games, reference_games

import level2

GAME, GAMES = level2.lane_change_game(), reference_games()
SAME_CONTROLS = 1e-2  # m/s²
STARTS, TARGETS = (np.array([game[name] for game in GAMES]) for name in ("initial_state", "targets"))


def each_game(solve):
    return lambda: [solve(start, targets) for start, targets in zip(STARTS, TARGETS, strict=True)]


def ours(start, targets):
    return level2.solve(GAME, start, targets).controls


def nashopt_solve(start, targets):
    """Built and compiled for each game, as its interface has no parameters. Returns a function that solves."""
    from nashopt import GNEP

    def states(x):
        velocities = start[:, None, 2:] + 0.1 * jnp.cumsum(jnp.pad(x.reshape(2, 14, 2), ((0, 0), (1, 0), (0, 0))), 1)
        return start[:, None, :2] + 0.1 * (jnp.cumsum(velocities, 1) - velocities), velocities

    def cost(car):
        def total(x):
            positions, velocities = (part[car] for part in states(x))
            effort = 0.1 * jnp.sum(x.reshape(2, -1)[car] ** 2)
            return (
                jnp.sum((positions[:, 0] - targets[car]) ** 2)
                + 0.5 * jnp.sum((velocities - np.array([0, 2])) ** 2)
                + effort
            )

        return total

    def overlap(x):
        return 4 - jnp.sum(jnp.diff(states(x)[0][:, 2:], axis=0)[0] ** 2, axis=1)

    game = GNEP([28, 28], [cost(0), cost(1)], overlap, 13, np.full(56, -5.0), np.full(56, 3.0), variational=True)
    return lambda: game.solve(np.zeros(56), verbose=0)


def against_others():
    compiling = seconds(ours, STARTS[0], TARGETS[0])
    worst = np.abs(np.subtract(each_game(ours)(), [game["controls"] for game in GAMES])).max()
    # As in a refit: the guess is the solution of a game whose targets differ by 5 cm.
    nearby = {
        start.tobytes() + targets.tobytes(): level2.solve(GAME, start, targets + 0.05)
        for start, targets in zip(STARTS, TARGETS, strict=True)
    }
    solvers = {
        "level2.solve": ours,
        "the same, warm-started": lambda start, targets: level2.solve(
            GAME, start, targets, guess=nearby[start.tobytes() + targets.tobytes()]
        ),
        "IPOPT (casadi)": ipopt.LaneChange().solve,
        "Fatrop (casadi)": fatrop.LaneChange().solve,
    }
    # A peer's time counts only where it reached our answer: minimising the summed cost can find another equilibrium.
    answers = np.array(each_game(ours)())
    agrees = {
        name: np.abs(each_game(solvers[name])() - answers).max(axis=(1, 2, 3)) < SAME_CONTROLS
        for name in list(solvers)[2:]
    }
    rounds = [[each_game(partial(seconds, solve))() for solve in solvers.values()] for _ in range(5)]
    times = dict(zip(solvers, np.median(rounds, axis=0), strict=True))
    if find_spec("nashopt"):
        with jax.enable_x64(True), contextlib.redirect_stdout(io.StringIO()):
            works = [nashopt_solve(start, targets) for start, targets in zip(STARTS[::20], TARGETS[::20], strict=True)]
            times["nashopt"] = side_by_side(works, 3)
            theirs = np.array([np.reshape(work().x, (2, 14, 2)).swapaxes(0, 1) for work in works])
            agrees["nashopt"] = np.abs(theirs - answers[::20]).max(axis=(1, 2, 3)) < SAME_CONTROLS
    rows = []
    for name, taken in times.items():
        counted = agrees.get(name, np.ones(len(taken), bool))
        mine = times["level2.solve"][np.flatnonzero(counted) * (len(GAMES) // len(taken))]
        if not counted.any():
            rows.append([name, 0, *[""] * 4])
            continue
        pairs = [(average(taken[counted]), average(mine)) for average in (np.mean, np.median)]
        cells = (cell for its, own in pairs for cell in (f"{1e3 * its:.2f}", f"{its / own:.1f}"))
        rows.append([name, counted.sum(), *cells])
    table(["a game, from coasting", "same answer", "mean (ms)", "times ours", "median (ms)", "times ours"], rows)
    print(f"Compiling took {compiling:.1f} s. The largest error in a control is {worst:.0e}.\n")


def derivatives_and_batches():
    starts, targets = np.resize(STARTS, (1040, 2, 4))[:1024], np.resize(TARGETS, (1040, 2))[:1024]
    value, jacobian, mapped = jax.jit(ours), jax.jit(jax.jacfwd(ours, (0, 1))), jax.jit(jax.vmap(ours))
    works = {
        "single calls": (each_game(ours), len(GAMES)),
        "under jit": (each_game(lambda *game: jax.block_until_ready(value(*game))), len(GAMES)),
        "with the full Jacobian, under jit": (each_game(lambda *g: jax.block_until_ready(jacobian(*g))), len(GAMES)),
        "a batch of 1,024": (lambda: ours(starts, targets), 1024),
        "the same, under vmap": (lambda: mapped(starts, targets).block_until_ready(), 1024),
    }
    with jax.enable_x64(True):
        times = side_by_side([work for work, _ in works.values()], 9) / [count for _, count in works.values()]
    rows = [[name, f"{1e3 * t:.2f}", f"{t / times[0]:.2f}"] for name, t in zip(works, times, strict=True)]
    table(["for each game", "ms", "times a single call"], rows)


def scaling():
    cases, works, facts = [(2, 15), (2, 150), (3, 15), (4, 15), (8, 15)], [], []
    for cars, horizon in cases:
        start, targets = queue_of(cars), np.ones(cars)
        road = level2.Scenario(initial_state=start, beliefs=np.ones((cars, cars)), horizon=horizon)
        with jax.enable_x64(True):
            solve = jax.jit(lambda *game, road=road: level2.solve(level2.lane_change_game(road), *game))
            compiled = solve.lower(start, targets).compile()
            found = compiled(start, targets)
        works.append(lambda f=compiled, given=(start, targets): [jax.block_until_ready(f(*given)) for _ in range(10)])
        facts.append(
            (int(found.iterations), level2.Status(int(found.status)), compiled.memory_analysis().temp_size_in_bytes)
        )
    with jax.enable_x64(True):
        times = side_by_side(works) / 10
    rows = [
        [*case, status, f"{1e3 * t:.2f}", steps, f"{1e3 * t / steps:.3f}", f"{memory / 1024:.0f}"]
        for case, t, (steps, status, memory) in zip(cases, times, facts, strict=True)
    ]
    table(["cars", "horizon", "status", "ms", "iterations", "ms for each", "working memory (kB)"], rows)


def random_starts():
    found = level2.solve(GAME, *random_games(10_000, seed=0))
    row = [*(np.sum(found.status == status) for status in level2.Status), np.sum(~np.isfinite(found.controls))]
    table(["random games", *map(str, level2.Status), "non-finite controls"], [["10,000", *row]])


if __name__ == "__main__":
    against_others()
    derivatives_and_batches()
    scaling()
    random_starts()
