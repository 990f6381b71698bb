"""The verdict on drivers who are not exactly the scenario's: python benchmarks/individuals.py [part ...].

The parts are reference, fresh, differences and repeats. All four take about an hour on two cores.
"""

import sys

import numpy as np
from common import in_parallel, table
from individual_drivers import DIFFERENCES, earlier_trials, fresh_trial, reference_trials, trial_differing_in
from reference import FIRST_SEED

import level2

OWN = np.eye(2, dtype=bool)
FRESH = 200  # episodes
OF_EACH_DIFFERENCE = 20  # episodes
REPEATED = 16  # pairs of drivers who are seen in earlier episodes too
EARLIER = (0, 1, 5)
FAR_OFF = 0.75  # m
COLUMNS = ["false alarms", "found", "AUC", "coverage, own", "coverage, beliefs", "identified", "identified and off"]


def outcome(trial, drivers="auto"):
    result = level2.infer(trial.observations, drivers=drivers)
    low, high = np.moveaxis(result.interval, -1, 0)
    return {
        "mistaken": trial.misunderstanding,
        "reported": result.misunderstanding,
        "evidence": result.log_bayes_factor,
        "covered": (low <= trial.beliefs) & (trial.beliefs <= high),
        "identified": result.identified,
        "off": np.abs(result.estimate - trial.beliefs) > FAR_OFF,
    }


def scores(outcomes):
    """One cell for each of COLUMNS."""
    found = {name: np.array([each[name] for each in outcomes]) for name in outcomes[0]}
    mistaken, evidence, reported = found["mistaken"], found["evidence"], found["reported"]
    gaps = evidence[mistaken][:, None] - evidence[~mistaken]
    return [
        f"{reported[~mistaken].sum()} of {(~mistaken).sum()}",
        f"{reported[mistaken].sum()} of {mistaken.sum()}",
        f"{np.mean((gaps > 0) + (gaps == 0) / 2):.3f}" if gaps.size else "",
        f"{found['covered'][:, OWN].mean():.1%}",
        f"{found['covered'][:, ~OWN].mean():.1%}",
        f"{found['identified'].mean():.0%}",
        f"{found['off'][found['identified']].mean():.1%}",
    ]


def fresh_outcome(seed):
    return outcome(fresh_trial(seed))


def outcomes_differing_in(job):
    trial = trial_differing_in(*job)
    return [outcome(trial, drivers) for drivers in ("individual", "auto")]


def outcomes_after_earlier_trials(seed):
    trial, known, outcomes = fresh_trial(seed), "auto", []
    for count, earlier in enumerate([*earlier_trials(seed, max(EARLIER)), None]):
        if count in EARLIER:
            outcomes.append(outcome(trial, known))
        if earlier:
            known = level2.infer(earlier.observations, drivers=known)
    return outcomes


def reference():
    table(["episodes", *COLUMNS], [["60 reference", *scores(in_parallel(outcome, reference_trials()))]])


def fresh():
    outcomes = in_parallel(fresh_outcome, range(FIRST_SEED, FIRST_SEED + FRESH))
    table(["episodes", *COLUMNS], [[f"{FRESH} fresh", *scores(outcomes)]])


def differences():
    seeds, rows = range(FIRST_SEED, FIRST_SEED + OF_EACH_DIFFERENCE), []
    pairs = iter(in_parallel(outcomes_differing_in, [(what, seed) for what in DIFFERENCES for seed in seeds]))
    for what in DIFFERENCES:
        by_drivers = [scores(outcomes) for outcomes in zip(*(next(pairs) for _ in seeds), strict=True)]
        rows.append([what, *(cells[column] for cells in by_drivers for column in (0, 4))])
    header = [f"{drivers}: {COLUMNS[column]}" for drivers in ("individual", "auto") for column in (0, 4)]
    table(["what differs", *header], rows)


def repeats():
    found = in_parallel(outcomes_after_earlier_trials, range(FIRST_SEED, FIRST_SEED + REPEATED))
    rows = [[count, *scores(outcomes)] for count, outcomes in zip(EARLIER, zip(*found, strict=True), strict=True)]
    table(["earlier episodes", *COLUMNS], rows)


if __name__ == "__main__":
    for part in (reference, fresh, differences, repeats):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
