"""The posterior on every set with known answers: python benchmarks/posterior.py [set ...] [options].

To measure a heuristic, run once with --save, and again with --against and --set NAME=VALUE for one of the constants in
`observers/posterior/`. Tune on the stored sets, and report --fresh ones.
"""

import argparse
import json
import sys
import time
from functools import partial
from pathlib import Path

import corridor
import hallway
import numpy as np
from common import in_parallel, table
from individual_drivers import fresh_trial, reference_trials
from learners import MAKES, Recording, fresh_learner, reference_hallway, reference_learners
from no_game_drivers import no_game_trial, reference_samplers
from reference import fresh_episode, reference_cases

import level2

OWN = np.eye(2, dtype=bool)
FIRST_FIT = 5  # the step from which a moving belief is scored
FAR_OFF = 0.5  # m
PRESETS = ("aligned", "deadlock", "misread", "late-merge")


def still(seen, beliefs):
    return Recording(seen, np.tile(beliefs, (len(seen), 1, 1)))


def of_trial(trial):
    return still(trial.observations, trial.beliefs)


def of_episode(episode, make=""):
    return Recording(episode.observations, episode.beliefs, make)


def stall(seed):
    """The first seconds, in which a stalled car looks like a contented one."""
    random = np.random.default_rng(seed)
    while True:
        first, second = random.uniform(2.8, 3.8, 2)
        episode = level2.simulate(beliefs=[[1, first], [second, 1]], seed=seed)
        if episode.outcome == "deadlocked":
            return still(episode.observations[:46], episode.beliefs[0])


def preset(seed):
    return of_episode(level2.simulate(PRESETS[seed % 4], seed=seed // 4), PRESETS[seed % 4])


# For each set: its stored episodes, a fresh one from a seed, and the observer's settings.
SETS = {
    "exact": (
        lambda: [still(case.observations, case.beliefs) for case in reference_cases()],
        lambda seed: of_episode(fresh_episode(seed)),
        lambda: {"drivers": "exact"},
    ),
    "stalls": (lambda: [*map(stall, range(20))], stall, lambda: {"drivers": "exact"}),
    "presets": (lambda: [*map(preset, range(12))], preset, dict),
    "individuals": (lambda: [*map(of_trial, reference_trials())], lambda seed: of_trial(fresh_trial(seed)), dict),
    "samplers": (
        lambda: [*map(of_trial, reference_samplers())],
        lambda seed: of_trial(no_game_trial(("sampler", "chooser")[seed // 2 % 2], seed)),
        dict,
    ),
    "corridor": (
        partial(reference_learners, "corridor"),
        partial(fresh_learner, "corridor"),
        lambda: {"scenario": corridor.model()},
    ),
    "road": (partial(reference_learners, "road"), partial(fresh_learner, "road"), dict),
    "hallway": (reference_hallway, None, lambda: {"scenario": hallway.model()}),
}


def miss(interval, truth):
    return np.maximum(interval[..., 0] - truth, 0) + np.maximum(truth - interval[..., 1], 0)


def interval_score(interval, truth):
    """A proper score, in which 20 is 2 / (1 - 0.9). Lower is better."""
    return np.diff(interval)[..., 0] + 20 * miss(interval, truth)


def scored(job):
    name, episode, constants = job
    observer = level2.Observer(**SETS[name][2]())
    for constant, value in constants.items():
        modules = [
            each for key, each in sys.modules.items() if "observers.posterior." in key and hasattr(each, constant)
        ]
        assert modules, f"the posterior has no {constant}"
        for module in modules:
            setattr(module, constant, value)
    seen, beliefs, make, holder = SETS[name][1](episode) if isinstance(episode, int) else episode
    state, stream, start = observer.init(), [], time.process_time()
    for sample in seen:
        state, found = observer.update(state, sample)
        stream.append(found)
    last = observer.conclude(state)[1]
    intervals = np.array([found.interval for found in stream])
    is_sure_and_wrong = np.array([found.identified for found in stream]) & (miss(intervals, beliefs) > FAR_OFF)
    # A belief that moves is scored at every step, and others at the end.
    entries = ~OWN if holder is None else (..., holder, 1 - holder)
    during = (last.interval, beliefs[-1]) if holder is None else (intervals[FIRST_FIT:], beliefs[FIRST_FIT:])
    return {
        "make": make,
        "mistaken": bool(np.ptp(beliefs[0], axis=0).any()),
        "reported": last.misunderstanding,
        "evidence": last.log_bayes_factor,
        "wishes held": np.mean(miss(last.interval, beliefs[-1])[OWN] == 0),
        "beliefs held": np.mean(miss(*during)[entries] == 0),
        "first held": np.mean(miss(last.initial_interval, beliefs[0])[entries] == 0),
        "wishes' score": interval_score(last.interval, beliefs[-1])[OWN].mean(),
        "beliefs' score": np.mean(interval_score(*during)[entries]),
        "ends far off": bool(miss(last.interval, beliefs[-1]).max() > FAR_OFF),
        "ever sure and far off": bool(is_sure_and_wrong.any()),
        "seconds": time.process_time() - start,
    }


MEANS = ("wishes held", "beliefs held", "first held", "wishes' score", "beliefs' score")
COUNTS = ("ends far off", "ever sure and far off")
COLUMNS = ["episodes", "false alarms", "found", "AUC", *MEANS, *COUNTS, "seconds"]


def with_error(values, style):
    return f"{np.mean(values):{style}} ± {np.std(values, ddof=1) / np.sqrt(len(values)):{style.lstrip('+')}}"


def row(name, outcomes):
    found = {key: np.array([each[key] for each in outcomes]) for key in outcomes[0]}
    mistaken, evidence, reported = found["mistaken"], found["evidence"], found["reported"]
    gaps = evidence[mistaken][:, None] - evidence[~mistaken]
    return [
        f"{len(outcomes)} {name}",
        *(f"{reported[among].sum()} of {among.sum()}" if among.any() else "" for among in (~mistaken, mistaken)),
        f"{np.mean((gaps > 0) + (gaps == 0) / 2):.2f}" if gaps.size else "",
        *(with_error(found[key], ".0%" if "held" in key else ".2f") for key in MEANS),
        *(found[key].sum() for key in COUNTS),
        f"{np.median(found['seconds']):.1f}",
    ]


def changes(outcomes, earlier):
    """Paired, so that the episodes' own differences cancel."""
    gaps = {
        key: [new[key] - old[key] for new, old in zip(outcomes, earlier, strict=False)] for key in (*MEANS, *COUNTS)
    }
    means = (with_error(gaps[key], "+.0%" if "held" in key else "+.2f") for key in MEANS)
    return ["its change", "", "", "", *means, *(f"{sum(gaps[key]):+}" for key in COUNTS), ""]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help=", ".join(SETS))
    parser.add_argument("--fresh", type=int, help="so many new episodes of each set, in place of the stored ones")
    parser.add_argument("--seed", type=int, default=10_000, help="of the first fresh episode; tune on lower ones")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    parser.add_argument("--save", type=Path, help="a folder for each episode's scores")
    parser.add_argument("--against", type=Path, help="such a folder, from the same episodes")
    options = parser.parse_args()
    constants = {name: json.loads(value) for name, value in (each.split("=") for each in options.set)}
    rows = []
    for name in options.sets or SETS:
        stored, fresh, _ = SETS[name]
        episodes = range(options.seed, options.seed + options.fresh) if options.fresh and fresh else stored()
        outcomes = in_parallel(scored, [(name, episode, constants) for episode in episodes])
        rows.append(row(name, outcomes))
        if options.save:
            options.save.mkdir(parents=True, exist_ok=True)
            (options.save / f"{name}.json").write_text(json.dumps(outcomes))
        if options.against:
            rows.append(changes(outcomes, json.loads((options.against / f"{name}.json").read_text())))
        for make in (*MAKES, *PRESETS):
            if of_make := [each for each in outcomes if each["make"] == make]:
                rows.append(row(make, of_make))
    table(COLUMNS, rows)
