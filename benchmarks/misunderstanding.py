"""How often a misunderstanding is reported, against how wrong the merging car is about the other."""

import numpy as np
from common import in_parallel, table
from reference import FIRST_SEED, random_start

import level2

EPISODES = {0.0: 60, 0.25: 12, 0.5: 12, 1.0: 12, 1.5: 12, 2.5: 12}  # by mismatch, in metres


def measure(job):
    mismatch, seed = job
    random = np.random.default_rng(seed)
    beliefs = np.tile(random.uniform(0.8, 1.3, 2), (2, 1))
    beliefs[1, 0] += mismatch
    episode = level2.simulate(beliefs=beliefs, initial_state=random_start(random), seed=seed)
    return level2.infer(episode.observations).misunderstanding


if __name__ == "__main__":
    sizes = np.repeat(list(EPISODES), list(EPISODES.values()))
    flagged = np.array(in_parallel(measure, zip(sizes, FIRST_SEED + np.arange(len(sizes)), strict=True)))
    table(
        ["mismatch (m)", *(f"{size:g}" for size in EPISODES)],
        [["reported", *(f"{flagged[sizes == size].sum()} of {count}" for size, count in EPISODES.items())]],
    )
