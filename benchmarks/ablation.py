"""What each of the posterior's heuristics is worth: python benchmarks/ablation.py [heuristic ...].

Each is switched off in turn, on the first 6 s of episodes that are kept for tuning. It takes about a minute for each.
"""

import sys
import time

import numpy as np
from common import in_parallel, rms, table
from individual_drivers import fresh_trial
from reference import fresh_case

import level2
from level2.observers import observer
from level2.observers.posterior.settings import Settings

SAMPLES = 60
EXACT_SEEDS, INDIVIDUAL_SEEDS = range(1001, 1031), range(100, 114)
SWITCHED_OFF = {
    "nothing": {},
    "extra proposals": {"extra_proposals": 0},
    "more proposals for loose players": {"loose_proposals": 1},
    "extreme beliefs": {"end_shape": 1.0},
    "linearisation error": {"linearisation_error": 0.0, "switch_error": 0.0},
    "unconfirmed gains": {"unconfirmed_gain": 0.0},
    "vague tolerance": {"vague_tolerance": 0.0},
    "rejected switches": {"plainly_worse": np.inf},
    "cost of old tangents": {"held_cost": 0.0, "forgotten_held_cost": 0.0},
    "short steps": {"shortest_step": 1.0},
    "halved steps": {"eager_refits": 1000},
    "nested evidence": {"nearly_right": -1.0},
    "tempering": {"tempering": 1.0, "widening": 1.0},
}


def episode(job):
    drivers, seed = job
    case = fresh_case(seed) if drivers == "exact" else fresh_trial(seed)
    return drivers, case.observations[:SAMPLES], case.beliefs


def measure(job):
    heuristic, (drivers, seen, truth) = job
    observer.SETTINGS = Settings(**SWITCHED_OFF[heuristic])
    start = time.process_time()
    result = level2.infer(seen, drivers=drivers)
    low, high = np.moveaxis(result.interval, -1, 0)
    missed_by = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return {
        "error": result.estimate - truth,
        "covered": missed_by == 0,
        "score": high - low + 20 * missed_by,  # the interval score, which is proper: 20 is 2 / (1 - 0.9)
        "wrong": result.misunderstanding != bool(np.ptp(truth, axis=0).any()),
        "seconds": time.process_time() - start,
    }


def scores(outcomes):
    found = {name: np.array([each[name] for each in outcomes]) for name in outcomes[0]}
    means = f"{found['covered'].mean():.0%}", f"{found['score'].mean():.2f}"
    return [f"{rms(found['error']):.3f}", *means, found["wrong"].sum(), f"{np.median(found['seconds']):.1f}"]


if __name__ == "__main__":
    heuristics = ["nothing", *sys.argv[1:]] if sys.argv[1:] else list(SWITCHED_OFF)
    jobs = [("exact", seed) for seed in EXACT_SEEDS] + [("individual", seed) for seed in INDIVIDUAL_SEEDS]
    episodes = in_parallel(episode, jobs)
    outcomes = iter(in_parallel(measure, [(heuristic, each) for heuristic in heuristics for each in episodes]))
    rows = {"exact": [], "individual": []}
    for heuristic in heuristics:
        for drivers, seeds in (("exact", EXACT_SEEDS), ("individual", INDIVIDUAL_SEEDS)):
            rows[drivers].append([heuristic, *scores([next(outcomes) for _ in seeds])])
    for drivers, cells in rows.items():
        table([f"{drivers} drivers, without", "RMSE (m)", "coverage", "interval score", "wrong verdicts", "s"], cells)
