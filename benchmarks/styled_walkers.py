"""Walkers whose weights differ from the model's by about 15%: python benchmarks/styled_walkers.py [episodes]."""

import sys
from functools import cache

import numpy as np
import walkers
from common import in_parallel, table
from individuals import COLUMNS, outcome_of, scores

import level2

FIRST_SEED = 2001  # lower ones were tuned on
STYLE_PRIOR = (0.0, [np.inf, np.inf, 0.15, 0.15])
MODELS = {
    "weights taken as exact": {},
    "weights as parameters, `parameter_prior`": {"traits": True, "parameter_prior": STYLE_PRIOR},
}


@cache
def model(name="weights as parameters, `parameter_prior`"):
    return walkers.model(**MODELS[name])


def walked(seed, wrong, style=None):
    """(observations, beliefs about the goals, style)."""
    goals, start, its_style = walkers.case(seed, wrong)
    style = its_style if style is None else style
    beliefs = np.concatenate([goals, np.broadcast_to(style, goals.shape)], axis=-1)
    episode = level2.simulate(model(), beliefs=beliefs, initial_state=start, steps=walkers.STEPS, seed=seed)
    return episode.observations, goals, style


def outcome(job):
    name, seed = job
    seen, goals, _ = walked(seed, seed % 2 == 1)
    return outcome_of(level2.infer(seen, scenario=model(name)), goals, seed % 2 == 1, np.s_[:, :, :2])


if __name__ == "__main__":
    seeds = range(FIRST_SEED, FIRST_SEED + (int(sys.argv[1]) if sys.argv[1:] else 40))
    table(
        ["model", *COLUMNS],
        [[name, *scores(in_parallel(outcome, [(name, seed) for seed in seeds]))] for name in MODELS],
    )
