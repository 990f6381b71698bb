"""How often a misunderstanding is reported, against how wrong the merging car is about the other."""

import numpy as np
from common import in_parallel, table
from reference import FIRST_SEED, mismatched_episode

import level2

EPISODES = {0.0: 60, 0.25: 12, 0.5: 12, 1.0: 12, 1.5: 12, 2.5: 12}  # by mismatch, in metres


def measure(job):
    return level2.infer(mismatched_episode(*job).observations, drivers="exact").misunderstanding


if __name__ == "__main__":
    sizes = np.repeat(list(EPISODES), list(EPISODES.values()))
    flagged = np.array(in_parallel(measure, zip(sizes, FIRST_SEED + np.arange(len(sizes)), strict=True)))
    table(
        ["mismatch (m)", *(f"{size:g}" for size in EPISODES)],
        [["reported", *(f"{flagged[sizes == size].sum()} of {count}" for size, count in EPISODES.items())]],
    )
