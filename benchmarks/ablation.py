"""What each of the posterior's heuristics is worth: python benchmarks/ablation.py [heuristic ...].

Each is switched off in turn, on the first 6 s of episodes that are kept for tuning. All take about five minutes.
"""

import sys
import time
from dataclasses import replace

import numpy as np
from common import in_parallel, rms, table
from individual_drivers import fresh_trial
from no_game_drivers import no_game_trial
from reference import fresh_episode

import level2
from level2.observers.posterior.tuning import Tuning

SAMPLES = 60
EPISODES = {
    "exact": [("exact", seed) for seed in range(1017, 1033)],
    "individual": [(make, seed) for make in ("individual", "sampler") for seed in range(100, 108)],
}
# Against switches of equilibrium. Each can stand in for another.
GUARDS = {
    "linearisation error": {"linearisation_error": 0.0},
    "rejected switches": {"plainly_worse": np.inf},
    "cost of old tangents": {"held_cost": 0.0},
    "halved steps": {"eager_refits": 1000},
    "short steps beside a switch": {"shortest_step": 1.0},
}
# What is switched off, for each kind of drivers.
IN_THE_FIT = {
    "exact": {
        "extra proposals": {"extra_proposals": 0.0},
        "a limit on each sample's work": {"exact_work": np.inf},
        "unconfirmed gains": {"unconfirmed_gain": 0.0},
        "vague tolerance": {"vague_tolerance": 0.0},
        **GUARDS,
        "all five of those guards": {name: value for guard in GUARDS.values() for name, value in guard.items()},
    },
    "individual": {"straying that grows with effort": {"effort": 0.0}, "half steps": {"anchored_step": 1.0}},
}
IN_THE_REPORT = {
    "exact": {"nested evidence": {"nearly_right": -1.0}, "tempering": {"tempering": 1.0}},
    "individual": {"nested evidence": {"nearly_right": -1.0}, "widening": {"rough_widening": 1.0}},
}
COLUMNS = ["RMSE (m)", "coverage", "interval score", "its change", "wrong verdicts", "s"]


def episode(job):
    """(observations, beliefs). Every fifth pair of exact drivers is given true beliefs, to count false alarms."""
    make, seed = job
    if make != "exact":
        trial = fresh_trial(seed) if make == "individual" else no_game_trial(make, seed)
        return trial.observations[:SAMPLES], trial.beliefs
    found = fresh_episode(seed)
    beliefs = np.tile(found.beliefs[0].diagonal(), (2, 1)) if seed % 5 == 0 else found.beliefs[0]
    return level2.simulate(
        beliefs=beliefs, initial_state=found.states[0], steps=SAMPLES - 1, seed=seed
    ).observations, beliefs


def tuned(drivers, changes):
    observer = level2.Observer(drivers=drivers)
    observer.method = replace(observer.method, tuning=Tuning(**changes))
    return observer


def outcome(result, truth):
    low, high = np.moveaxis(result.interval, -1, 0)
    missed_by = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return {
        "error": result.estimate - truth,
        "covered": missed_by == 0,
        "score": np.mean(high - low + 20 * missed_by),  # the interval score, which is proper: 20 is 2 / (1 - 0.9)
        "wrong": result.misunderstanding != bool(np.ptp(truth, axis=0).any()),
    }


def measure(job):
    """By heuristic. What changes only the report shares the fit that lacks nothing."""
    drivers, heuristic, (seen, truth) = job
    reports = {heuristic: IN_THE_FIT[drivers].get(heuristic, {})}
    observer = tuned(drivers, reports[heuristic])
    state, start = observer.init(), time.process_time()
    for sample in seen:
        state, _ = observer.update(state, sample)
    reports |= IN_THE_REPORT[drivers] if heuristic == "nothing" else {}
    took = {"seconds": time.process_time() - start}
    return {
        name: outcome(tuned(drivers, changes).conclude(state)[1], truth) | took for name, changes in reports.items()
    }


def scores(outcomes, whole):
    found = {name: np.array([each[name] for each in outcomes]) for name in outcomes[0]}
    changes = found["score"] - [each["score"] for each in whole]
    change = f"{changes.mean():+.2f} ± {changes.std(ddof=1) / np.sqrt(len(changes)):.2f}"
    means = f"{found['covered'].mean():.0%}", f"{found['score'].mean():.2f}"
    return [f"{rms(found['error']):.2f}", *means, change, found["wrong"].sum(), f"{np.median(found['seconds']):.1f}"]


if __name__ == "__main__":
    for drivers, jobs in EPISODES.items():
        heuristics = ["nothing", *(name for name in IN_THE_FIT[drivers] if name in sys.argv[1:] or not sys.argv[1:])]
        episodes, outcomes = in_parallel(episode, jobs), {}
        for found in in_parallel(measure, [(drivers, name, each) for name in heuristics for each in episodes]):
            for name, each in found.items():
                outcomes.setdefault(name, []).append(each)
        rows = [[name, *scores(each, outcomes["nothing"])] for name, each in outcomes.items()]
        table([f"{len(jobs)} episodes, {drivers} drivers, without", *COLUMNS], rows)
