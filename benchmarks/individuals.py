"""The verdict on drivers who are not exactly the scenario's: python benchmarks/individuals.py [part ...].

The parts are fresh and no_game.
"""

import sys

import numpy as np
from common import in_parallel, table
from individual_drivers import fresh_trial
from no_game_drivers import MAKES, no_game_trial, reference_samplers
from reference import FIRST_SEED

import level2

OWN = np.eye(2, dtype=bool)
FRESH = 80  # episodes
OF_EACH_MAKE = 20  # episodes
FAR_OFF = 0.75  # m
COLUMNS = ["false alarms", "found", "AUC", "coverage, own", "coverage, beliefs", "identified", "identified and off"]


def outcome_of(result, beliefs, mistaken, entries=np.s_[:]):
    low, high = np.moveaxis(result.interval[entries], -1, 0)
    return {
        "mistaken": mistaken,
        "reported": result.misunderstanding,
        "evidence": result.log_bayes_factor,
        "covered": (low <= beliefs) & (beliefs <= high),
        "identified": result.identified[entries],
        "off": np.abs(result.estimate[entries] - beliefs) > FAR_OFF,
    }


def outcome(trial, drivers="auto"):
    return outcome_of(level2.infer(trial.observations, drivers=drivers), trial.beliefs, trial.misunderstanding)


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


def no_game_outcome(job):
    return outcome(no_game_trial(*job))


def fresh():
    outcomes = in_parallel(fresh_outcome, range(FIRST_SEED, FIRST_SEED + FRESH))
    table(["episodes", *COLUMNS], [[f"{FRESH} fresh", *scores(outcomes)]])


def no_game():
    rows = [["24 reference samplers", *scores(in_parallel(outcome, reference_samplers()))]]
    for make in MAKES:
        jobs = [(make, seed) for seed in range(FIRST_SEED, FIRST_SEED + OF_EACH_MAKE)]
        rows.append([f"{OF_EACH_MAKE} fresh {make}s", *scores(in_parallel(no_game_outcome, jobs))])
    table(["episodes", *COLUMNS], rows)


if __name__ == "__main__":
    for part in (fresh, no_game):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
