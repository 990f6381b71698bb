"""Pooled trials and controls: python benchmarks/trials.py [pooled] [controls]."""

import sys
import time

import numpy as np
from common import in_parallel, rms, table
from individuals import COLUMNS, outcome_of, scores
from no_game_drivers import no_game_trial
from styled_walkers import model, walked

import level2

FIRST_SEED = 2001  # lower ones were tuned on
PAIRS, TRIALS = 7, 6  # of walkers; half of a pair's trials hold a misunderstanding
CONTROLS, TESTED = 20, 40  # episodes of drivers who solve no game; half of those tested hold one
GOALS, WEIGHTS = np.s_[:, :, :2], np.s_[[0, 1], [0, 1], 2:]


def pair(number):
    """(observations, beliefs about the goals) of each trial, and the pair's style."""
    seeds = range(FIRST_SEED + number * TRIALS, FIRST_SEED + (number + 1) * TRIALS)
    style = walked(seeds[0], False)[2]
    return [walked(seed, seed % 2 == 1, style)[:2] for seed in seeds], style


def pair_outcomes(number):
    trials, style = pair(number)
    study = level2.infer_trials([seen for seen, _ in trials], scenario=model())
    return [
        outcome_of(result, goals, bool(np.ptp(goals, axis=0).any()), GOALS)
        | {"style": result.estimate[WEIGHTS] - style}
        for result, (_, goals) in zip(study.trials, trials, strict=True)
    ], rms(style)


def pooled():
    by_pair, unlearnt = zip(*in_parallel(pair_outcomes, range(PAIRS)), strict=True)
    outcomes = [each for trials in by_pair for each in trials]
    errors = f"{rms([each['style'] for each in outcomes]):.3f}", f"{rms(unlearnt):.3f}"
    header = ["walkers", *COLUMNS[:5], "RMSE, log weights", "that of the prior's mean"]
    table(header, [[f"{PAIRS} pairs", *scores(outcomes)[:5], *errors]])


def controls():
    # Each episode has other drivers, so nothing lasts.
    harmless = [no_game_trial("sampler", FIRST_SEED + 1001 + 2 * index).observations for index in range(CONTROLS)]
    trials = [no_game_trial("sampler", seed) for seed in range(FIRST_SEED, FIRST_SEED + TESTED)]
    reference, started, used = level2.infer_trials(harmless, lasting=False), time.perf_counter(), time.process_time()
    study = level2.infer_trials([trial.observations for trial in trials], lasting=False, reference=reference)
    cores = (time.process_time() - used) / (time.perf_counter() - started)
    ranked = [outcome_of(result, *trial[1:]) for result, trial in zip(study.trials, trials, strict=True)]
    at_odds = [each | {"reported": each["evidence"] >= np.log(20)} for each in ranked]
    rows = [[f"against {CONTROLS} controls", *scores(ranked)[:2]], ["at odds of 20 to 1", *scores(at_odds)[:2]]]
    table(["samplers", *COLUMNS[:2]], rows)
    print(f"infer_trials kept {cores:.1f} cores busy.")


if __name__ == "__main__":
    for part in (pooled, controls):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
