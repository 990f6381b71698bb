"""Where the posterior's time goes: python benchmarks/time_shares.py.

It runs on one core, so that the shares of a crowd's threads add up. Only a few functions are timed, as a full profiler
would make Python's share look larger than it is.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import time
from collections import Counter

from common import table
from product_speed import compile_for, queue, stream
from reference import reference_cases

from level2.observers.filtering import kalman
from level2.observers.posterior.observer import Posterior
from level2.observers.state_space import StateSpace
from level2.planners import responses

# Each part's time leaves out that of the parts which it calls.
PARTS = {
    "solves": [(responses, "solve_now")],
    "derivatives": [(responses, "_response")],
    "the rest of an interval": [(StateSpace, "interval")],
    "filters": [(kalman, "filter_step"), (kalman, "smooth")],
    "the report": [(Posterior, "report")],
}
spent, calls = Counter(), Counter()


def timed(part, function):
    def run(*arguments):
        start, within = time.perf_counter(), spent.total()
        try:
            return function(*arguments)
        finally:
            spent[part] += time.perf_counter() - start - (spent.total() - within)
            calls[part] += 1

    return run


def shares(title, episodes, scenario, drivers):
    compile_for(scenario, drivers)
    spent.clear()
    calls.clear()
    total = sum(sum(stream(samples, scenario, drivers)[0]) for samples in episodes)
    parts = [*(spent[part] for part in PARTS), total - spent.total()]
    return [title, round(calls["solves"] / len(episodes)), *(f"{part / total:.0%}" for part in parts)]


if __name__ == "__main__":
    os.cpu_count = lambda: 1
    for name, functions in PARTS.items():
        for owner, attribute in functions:
            setattr(owner, attribute, timed(name, getattr(owner, attribute)))
    seen, (road, samples) = [case.observations for case in reference_cases()[::3]], queue(8)
    rows = [shares(f"a 15 s episode, `{drivers}`", seen, None, drivers) for drivers in ("exact", "auto")]
    rows.append(shares(f"{len(samples)} samples of 8 cars", [samples], road, "exact"))
    table(["", "games solved", *PARTS, "other Python"], rows)
