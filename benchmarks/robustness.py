"""The posterior observer on spoilt copies of the first 7 s of the reference episodes."""

import numpy as np
from accuracy import COLUMNS, scores, summary
from common import in_parallel, table
from reference import reference_cases

import level2

SAMPLES = 70
FAULTS = (
    "30% of samples missing",
    "1 s occlusion",
    "three times the noise",
    "2% outliers",
    "a step of 1 m",
    "frozen for 1 s",
    "a burst of 6 outliers",
)


def spoilt(case, fault, random):
    seen = case.observations[:SAMPLES].copy()
    if fault == "30% of samples missing":
        seen[random.random(seen.shape[:2]) < 0.3] = np.nan
    elif fault == "1 s occlusion":
        start = random.integers(5, 30)  # during the manoeuvre, where it hurts
        seen[start : start + 10] = np.nan
    elif fault == "three times the noise":
        seen = random.normal(case.positions[:SAMPLES], 0.3)
    elif fault == "2% outliers":
        hit = random.random(seen.shape[:2]) < 0.02
        seen[hit] += random.normal(0, 2.0, seen[hit].shape)
    else:
        start, car = random.integers(12, 40), random.integers(2)
        if fault == "a step of 1 m":
            seen[start:, car, random.integers(2)] += 1.0 if seen[-1, car, 0] < 2 else -1.0
        elif fault == "frozen for 1 s":
            seen[start : start + 10, car] = seen[start - 1, car]
        else:
            seen[start : start + 6, car] += random.normal(0, 2.0, (6, 2))
    return seen


def measure(job):
    seed, case, fault = job
    result = level2.infer(spoilt(case, fault, np.random.default_rng(seed)), drivers="exact")
    return summary(result), np.isfinite(result.history).all() and np.isfinite(result.interval_history).all()


if __name__ == "__main__":
    cases = reference_cases()
    results = iter(in_parallel(measure, [(n, case, fault) for fault in FAULTS for n, case in enumerate(cases)]))
    rows = []
    for fault in FAULTS:
        summaries, finite = zip(*(next(results) for _ in cases), strict=True)
        rows.append([fault, *scores(cases, summaries), f"{sum(finite)} of {len(cases)}"])
    table(["fault", *COLUMNS, "finite throughout"], rows)
