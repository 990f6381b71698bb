"""What each shortcut in `games/jax_internals.py` and `games/dependence.py` gains: python benchmarks/shortcuts.py.

One is kept only if some task takes a fifth longer without it. Each variant runs in a process of its own, with no
cache, and the variants take turns.
"""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from common import seconds, side_by_side, table

import level2
from level2.games import jax_internals

ROUNDS = 3
TASKS = ["first solve", "80 reference games", "2 starts at the road's edge", "8 cars"]


def in_a_thread(work, *arguments):
    def in_float64():
        with jax.enable_x64(True):
            return work(*arguments)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(in_float64).result()


def keep_every_row():
    from level2.games import dependence

    def analyse(layout, definition, finely=dependence.analyse):
        found = finely(layout, definition)
        steerable = found.steerable.copy()
        steerable[1:-1] = True  # What holds at the first and last steps is part of a game's meaning.
        return found._replace(steerable=steerable)

    dependence.analyse = analyse


WITHOUT = {
    "nothing": lambda: None,
    "one kernel": lambda: setattr(jax_internals, "_PLAIN", frozenset()),
    "the optimisation level": lambda: jax_internals._OPTIONS.clear(),
    "the inline device": lambda: setattr(jax_internals, "inline_device", lambda: None),
    "leaving a trace in the same thread": lambda: setattr(jax_internals, "eagerly", in_a_thread),
    "dropping rows that no control moves": keep_every_row,
}


def times():
    from reference import queue_of, reference_games  # This loads the solver, so it follows the change.

    game, games = level2.lane_change_game(), reference_games()
    queue = level2.lane_change_game({"initial_state": queue_of(8), "beliefs": np.ones((8, 8))})
    # As after an earlier plan along the edge: the next position is beyond it by rounding, and no control can mend that.
    at_the_edge = [[[0.02, 5, -0.200001, 1.5], [3, lon, 0, 1.5]] for lon in (3, 7)]
    first = seconds(level2.solve, game, games[0]["initial_state"], games[0]["targets"])
    works = [
        lambda: [level2.solve(game, each["initial_state"], each["targets"]) for each in games],
        lambda: [level2.solve(game, start, [0, 1]) for start in at_the_edge],
        lambda: [level2.solve(queue, queue_of(8), np.ones(8)) for _ in range(10)],
    ]
    return [first, *side_by_side(works, rounds=5)]


if __name__ == "__main__":
    if sys.argv[1:]:
        WITHOUT[sys.argv[1]]()
        print(json.dumps(times()))
    else:
        variables = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        taken = [
            [json.loads(subprocess.check_output([sys.executable, __file__, name], env=variables)) for name in WITHOUT]
            for _ in range(ROUNDS)
        ]
        medians = np.median(taken, axis=0)
        rows = [
            [name, *(f"{ratio:.2f}" for ratio in row / medians[0])] for name, row in zip(WITHOUT, medians, strict=True)
        ]
        table(["times as long without", *TASKS], rows[1:])
