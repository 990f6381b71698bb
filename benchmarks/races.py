"""The 90 degree race of DGSQP (arXiv 2203.16478): python benchmarks/races.py [starts seed]."""

import sys
import time
from pathlib import Path

import numpy as np
from common import table

import level2

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import racing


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
    count, seed = map(int, sys.argv[1:] or (50, 7))
    bend, random = racing.bend(90), np.random.default_rng(seed)
    game, cases = racing.race(bend), [racing.on_the_grid(bend, random) for _ in range(count)]
    found = np.array([outcome(game, start, racing.RIVALRY, guess) for start, guess in cases])
    row = [*found[:, :4].sum(axis=0).astype(int), int(found[:, 4].max()), f"{np.median(found[:, 5]):.2f}"]
    table(["converged and checked", "relaxed", "failed", "jump named", "most steps", "median s"], [row])
