"""The posterior observer on spoilt copies of the reference episodes."""

import numpy as np
from accuracy import COLUMNS, scores, summary
from common import in_parallel, table
from reference import reference_cases

import level2

FAULTS = ("30% of samples missing", "1 s occlusion", "three times the noise", "2% outliers", "weights off by 20%")


def spoilt(case, fault, random):
    seen = case.observations.copy()
    if fault == "30% of samples missing":
        seen[random.random(seen.shape[:2]) < 0.3] = np.nan
    elif fault == "1 s occlusion":
        start = random.integers(5, 30)  # during the manoeuvre, where it hurts
        seen[start : start + 10] = np.nan
    elif fault == "three times the noise":
        seen = random.normal(case.positions, 0.3)
    elif fault == "2% outliers":
        hit = random.random(seen.shape[:2]) < 0.02
        seen[hit] += random.normal(0, 2.0, seen[hit].shape)
    else:
        lane, velocity, control = np.array([1.0, 0.5, 0.1]) * random.choice([0.8, 1.2], 3)
        road = level2.Scenario(weights={"lane": lane, "velocity": velocity, "control": control})
        seed = int(random.integers(2**32))
        seen = level2.simulate(road, beliefs=case.beliefs, initial_state=case.initial_state, seed=seed).observations
    return seen


def measure(job):
    seed, case, fault = job
    result = level2.infer(spoilt(case, fault, np.random.default_rng(seed)))
    return summary(result), np.isfinite(result.history).all() and np.isfinite(result.interval_history).all()


if __name__ == "__main__":
    cases = reference_cases()
    results = iter(in_parallel(measure, [(n, case, fault) for fault in FAULTS for n, case in enumerate(cases)]))
    rows = []
    for fault in FAULTS:
        summaries, finite = zip(*(next(results) for _ in cases), strict=True)
        rows.append([fault, *scores(cases, summaries), f"{sum(finite)} of {len(cases)}"])
    table(["fault", *COLUMNS, "finite throughout"], rows)
