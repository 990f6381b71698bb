"""`level2 infer`, for several trials."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..games.progress import progress
from ..observers.experiments.study import Study
from ..observers.experiments.trials import infer_trials
from ..planners.driving.scenario import Scenario
from ..tracks.tracks import TrackError, Tracks
from ..tracks.writing import check_writable, write_records
from .shared.options import Experiment, Part, Reading
from .shared.terminal import print_json, record_of


def _by_trial(file: Path, reading: Reading, column: str | None) -> dict[str, Tracks]:
    """A trial column is read as a column of roads, since vehicles in different trials never meet either."""
    columns = ",".join(filter(None, [reading.columns, f"road={column or 'trial'}"]))
    whole = None
    if column:
        whole = reading._replace(columns=columns).tracks(file)
    elif "road" not in reading.settings()["columns"] and file.is_file():  # A pipe can be read only once.
        with suppress(TrackError):
            whole = reading._replace(columns=columns).tracks(file)
    if whole is None:
        return {file.stem: reading.tracks(file)}
    trials = {}
    for name, part in whole.roads().items():
        ids = [vehicle.removesuffix(f"@{name}") for vehicle in part.vehicles]
        rows = part.rows
        renamed = Tracks(rows.time, np.array(ids)[rows.vehicle], rows.lat, rows.lon, lane_edges=part.lane_edges)
        trials[name] = renamed.described(**part.source._replace(mirrored=frozenset())._asdict())
    return trials


def trials_in(
    files: Sequence[Path], reading: Reading, part: Part, experiment: Experiment, scenario: str | None
) -> tuple[dict[str, Tracks], Scenario]:
    """By a label for each, with the scenario that they share."""
    trials: dict[str, Tracks] = {}
    scenarios = []
    for file in files:
        found = _by_trial(file, reading, experiment.trial_column)
        for name, tracks in found.items():
            label = f"{file.stem}:{name}" if len(files) > 1 and name != file.stem else name
            label = f"{label} ({len(trials)})" if label in trials else label
            trials[label], its_scenario = part.of(tracks, scenario)
            scenarios.append(its_scenario)
            if its_scenario != scenarios[0]:
                raise ValueError(f"trial {label} is on another road than the first; give --lane-edges or --scenario")
    return trials, scenarios[0]


def _studied(label: str, trials: dict[str, Tracks], experiment: Experiment, settings: dict[str, Any]) -> Study:
    cars = len(next(iter(trials.values())).vehicles)
    masks = {"nothing": False, "styles": None, "targets": np.eye(cars, dtype=bool), "beliefs": True}
    with progress(label) as report:
        return infer_trials(
            list(trials.values()), lasting=masks[experiment.lasting or "styles"], progress=report, **settings
        )


def controls_in(reading: Reading, part: Part, experiment: Experiment, settings: dict[str, Any]) -> Study | None:
    if not experiment.reference:
        return None
    trials, _ = trials_in(experiment.reference, reading, part, experiment, None)
    study = _studied("Analysing the controls", trials, experiment, settings | {"level": 2})
    for index, cause in study.failures.items():
        print(f"level2: warning: control {list(trials)[index]} is left out: {cause}", file=sys.stderr)
    return study


def report_experiment(
    trials: dict[str, Tracks],
    settings: dict[str, Any],
    experiment: Experiment,
    reference: Study | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    from .figures.plots import draw_trials

    folder = experiment.out or Path("out/trials")
    table, picture, labels = folder / "trials.csv", plot or folder / "beliefs.png", list(trials)
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(table)
    study = _studied("Inferring", trials, experiment, settings | {"reference": reference})
    write_records(table, [{"trial": row["trial"], "label": labels[row["trial"]]} | row for row in study._rows()])
    draw_trials([picture], settings["scenario"], labels, study.trials)
    if as_json:
        records = [
            {"label": label}
            | (record_of(each, each.vehicles, each.times[0]) if each else {"error": study.failures[index]})
            for index, (label, each) in enumerate(zip(labels, study.trials, strict=True))
        ]
        print_json(
            {"version": 1, "trials": records, "log_bayes_factor": study.log_bayes_factor, "summary": study.summary()}
        )
    else:
        print(study.summary())
    print(f"Wrote {table}\nWrote {picture}", file=sys.stderr)
