"""Does the evidence move with what should not matter? python benchmarks/invariance.py [episodes of each kind].

It takes the reference samplers and individuals, at the default. A case counts if either log evidence is within ±6.
"""

import sys

import numpy as np
from common import in_parallel, table
from individual_drivers import ROAD_WIDTH, reference_trials
from no_game_drivers import reference_samplers

import level2

JITTER = 1e-3  # m
IN_DOUBT, SMALL, LARGE = 6.0, 0.5, 1.5  # log evidence
CHANGES = {
    "swapped": lambda seen: seen[:, ::-1],
    "mirrored": lambda seen: seen * [-1, 1] + [ROAD_WIDTH, 0],
    "1 mm of noise": lambda seen: np.random.default_rng(0).normal(seen, JITTER),
}


def evidences(seen):
    return [level2.infer(each).log_bayes_factor for each in (seen, *(change(seen) for change in CHANGES.values()))]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 10
    for name, trials in {"samplers": reference_samplers(), "individuals": reference_trials()}.items():
        plain, *changed = np.transpose(in_parallel(evidences, [trial.observations for trial in trials[:count]]))
        rows = []
        for change, evidence in zip(CHANGES, changed, strict=True):
            moves = np.abs(evidence - plain)[np.minimum(np.abs(evidence), np.abs(plain)) < IN_DOUBT]
            rows.append([change, len(moves), np.sum(moves < SMALL), np.sum(moves > LARGE), f"{moves.max():.2f}"])
        table([name, "cases", f"moved under {SMALL}", f"over {LARGE}", "largest move"], rows)
