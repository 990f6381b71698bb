"""The solver against IPOPT and Fatrop, on the reference games."""

from functools import partial

import fatrop
import ipopt
import numpy as np
from common import seconds, table
from reference import reference_games

import level2

GAME, GAMES = level2.lane_change_game(), reference_games()
SAME_CONTROLS = 1e-2  # m/s²
STARTS, TARGETS = (np.array([game[name] for game in GAMES]) for name in ("initial_state", "targets"))


def each_game(solve):
    return lambda: [solve(start, targets) for start, targets in zip(STARTS, TARGETS, strict=True)]


def ours(start, targets):
    return level2.solve(GAME, start, targets).controls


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
    rows = []
    for name, taken in times.items():
        counted = agrees.get(name, np.ones(len(taken), bool))
        mine = times["level2.solve"][counted]
        pairs = [(average(taken[counted]), average(mine)) for average in (np.mean, np.median)]
        cells = (cell for its, own in pairs for cell in (f"{1e3 * its:.2f}", f"{its / own:.1f}"))
        rows.append([name, counted.sum(), *cells])
    table(["a game, from coasting", "same answer", "mean (ms)", "times ours", "median (ms)", "times ours"], rows)
    print(f"Compiling took {compiling:.1f} s. The largest error in a control is {worst:.0e}.\n")


if __name__ == "__main__":
    against_others()
