"""The observers on exact drivers: python benchmarks/accuracy.py [fresh episodes] [--quick].

With --quick, only the posterior at level 2 is run, on fresh episodes alone.
"""

import sys

import numpy as np
from common import in_parallel, rms, table
from reference import FIRST_SEED, IDENTIFIABLE, fresh_case, reference_cases

import level2

OWN = np.eye(2, dtype=bool)
OBSERVERS = {
    "posterior, level 2": (2, "posterior"),
    "posterior, level 1": (1, "posterior"),
    "gradient, level 2": (2, "gradient"),
}
QUICK = "--quick" in sys.argv
if QUICK:
    OBSERVERS = dict([*OBSERVERS.items()][:1])
SEEN, AHEAD = 16, 30  # samples: the first 1.5 s, and 3 s more
COLUMNS = ["RMSE, own (m)", "RMSE, beliefs (m)", "90% coverage", "median width (m)", "marked", "marked and off"]


def summary(result):
    return result.estimate, result.interval, result.identified


def scores(cases, summaries):
    """One cell for each of COLUMNS."""
    truth, known = np.array([c.beliefs for c in cases]), np.array([c.bound < IDENTIFIABLE for c in cases])
    estimates, intervals, marked = map(np.array, zip(*summaries, strict=True))
    errors = estimates - truth
    cells = [f"{rms(errors[known & OWN]):.3f}", f"{rms(errors[known & ~OWN]):.3f}"]
    if intervals.dtype == object:
        return cells + [""] * 4
    low, high = np.moveaxis(intervals, -1, 0)
    return [
        *cells,
        f"{np.mean((low <= truth) & (truth <= high)):.1%}",
        f"{np.median((high - low)[known & ~OWN]):.2f}",
        f"{marked[known].mean():.0%}",
        f"{np.mean(np.abs(errors[marked]) > 0.75):.1%}" if marked.any() else "",
    ]


def measure(case):
    def miss(positions):
        return np.linalg.norm(positions - case.positions[SEEN - 1 + AHEAD], axis=-1).mean()

    early, found = case.observations[:SEEN], {}
    for name, (level, method) in OBSERVERS.items():
        ahead = level2.forecast(early, AHEAD / 10, level, method=method, drivers="exact", full_output=True)
        truth, (low, high) = case.positions[SEEN:][:AHEAD], np.moveaxis(ahead.interval, -1, 0)
        forecast = miss(ahead.positions[-1]), np.mean((low <= truth) & (truth <= high))
        found[name] = summary(level2.infer(case.observations, level, method, drivers="exact")), forecast
    # A line through the last few samples; the best span is reported, to be fair to the baseline.
    spans = range(2, SEEN + 1)
    lines = (np.polyfit(np.arange(1 - span, 1), early[-span:].reshape(span, -1), 1) for span in spans)
    return found, [miss((slope * AHEAD + last).reshape(2, 2)) for slope, last in lines]


def report(title, cases):
    found, coasting = zip(*in_parallel(measure, cases), strict=True)
    rows = []
    for name in OBSERVERS:
        summaries, forecasts = zip(*(each[name] for each in found), strict=True)
        error, held = np.mean(forecasts, axis=0)
        rows.append([name, *scores(cases, summaries), f"{error:.2f}", f"{held:.1%}" if "posterior" in name else ""])
    bounds = np.array([case.bound for case in cases])
    least = [f"{rms(bounds[(bounds < IDENTIFIABLE) & part]):.3f}" for part in (OWN, ~OWN)]
    rows.append(["Cramer-Rao bound", *least, *[""] * 6])
    rows.append(["constant velocity", *[""] * 6, f"{np.mean(coasting, axis=0).min():.2f}", ""])
    table([title, *COLUMNS, "forecast error (m)", "inside its 90% band"], rows)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] and sys.argv[1].isdigit() else 102
    if not QUICK:
        report("24 reference episodes", reference_cases())
    report(f"{count} fresh episodes", in_parallel(fresh_case, range(FIRST_SEED, FIRST_SEED + count)))
