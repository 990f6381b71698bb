"""Forecasts of recorded lane changes, cross-validated by episode: python benchmarks/traffic.py FOLDER.

The folder holds `index.csv` (file, lane_changer, lane_edges separated by spaces) and one track file for each row.
From each whole second from 2 s on, every vehicle is forecast from the past alone; the score is the miss at +3 s.
"""

import csv
import sys
from pathlib import Path

import numpy as np
from common import in_parallel, table

import level2
from level2.observers.calibration import calibrate
from level2.planners.presets import with_lanes

FOLDS, PAST, AHEAD = 3, 20, 30
RIDGE = 0.03  # the best of seven values tried
# Round numbers, so that the built-in calibration, which saw every episode, does not leak into a fold.
UNTRAINED = {
    "noise": 0.01,
    "weights": {"lane": 1.0, "velocity": (1.0, 0.5), "following": 0.5},
    "inference": {
        "acceleration_noise": (0.5, 1.0),
        "correlated_noise": (0.2, 0.3),
        "correlation_time": 0.3,
        "target_drift": 0.5,
        "speed_reach": 6.0,
        "speed_drift": 1.0,
    },
}


def episodes(folder):
    with (folder / "index.csv").open() as file:
        return [
            (level2.read_tracks(folder / row["file"]).on_grid(0.1)[1], [float(e) for e in row["lane_edges"].split()])
            for row in csv.DictReader(file)
        ]


def moments(seen):
    return range(PAST, len(seen) - AHEAD, 10)


def histories(seen):
    """For each forecast: the vehicle's last 2 s and its position 3 s on, both from where it is now."""
    past = [(seen[now - PAST : now] - seen[now]).swapaxes(0, 1).reshape(-1, 2 * PAST) for now in moments(seen)]
    return np.concatenate(past), np.concatenate([seen[now + AHEAD] - seen[now] for now in moments(seen)])


def baselines(training, held_out):
    (x, y), (past, future) = (map(np.concatenate, zip(*map(histories, s), strict=True)) for s in (training, held_out))
    centred = x - x.mean(axis=0)
    ridge = np.linalg.solve(centred.T @ centred + RIDGE * np.eye(2 * PAST), centred.T @ y)
    guesses = -AHEAD * past[:, -2:], y.mean(axis=0) + (past - x.mean(axis=0)) @ ridge
    return [np.linalg.norm(guess - future, axis=1) for guess in guesses]


def trained(job):
    seen, edges = zip(*job, strict=True)
    return calibrate(seen, level2.highway(edges[0]).replace(**UNTRAINED))[0]


def misses(job):
    seen, road, level = job
    observer, found = level2.Observer(road, level=level, cars=seen.shape[1]), []
    state = observer.init()
    for now in range(moments(seen)[-1] + 1):
        state, _ = observer.update(state, seen[now])
        if now in moments(seen):
            ahead = observer.forecast(state, AHEAD / 10, draws=0).positions[-1]
            found.extend(np.linalg.norm(ahead - seen[now + AHEAD], axis=1))
    return found


if __name__ == "__main__":
    data = episodes(Path(sys.argv[1]))
    folds = [[e for n, e in enumerate(data) if n % FOLDS != fold] for fold in range(FOLDS)]
    plain = [baselines([e[0] for e in folds[f]], [e[0] for e in data[f::FOLDS]]) for f in range(FOLDS)]
    coasting, ridge = map(np.concatenate, zip(*plain, strict=True))
    errors = {"constant velocity": coasting, "ridge regression": ridge}
    fitted = in_parallel(trained, folds)
    alone = {"buffer": 0, "weights": {"following": 0}}
    for name, level, changes in (
        ("ours, no interaction", 1, alone),
        ("ours, level 1", 1, {}),
        ("ours, level 2", 2, {}),
    ):
        roads = [with_lanes(fitted[n % FOLDS], edges).replace(**changes) for n, (_, edges) in enumerate(data)]
        jobs = [(seen, road, level) for (seen, _), road in zip(data, roads, strict=True)]
        errors[name] = np.concatenate(in_parallel(misses, jobs))
    table(
        [f"{len(coasting)} forecasts", "error at +3 s (m)", "against constant velocity"],
        [[name, f"{e.mean():.2f}", f"{e.mean() / coasting.mean() - 1:+.1%}"] for name, e in errors.items()],
    )
