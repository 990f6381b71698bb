"""What `scan` infers about one lane change. A job and its result are plain JSON, to be sent and stored."""

import tomllib
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ..planners.driving.scenario import Scenario
from ..tracks.lane_changes import Interaction, LaneChange
from ..tracks.quality import Path
from ..tracks.tracks import Tracks
from .shared.terminal import plain, record_of

if TYPE_CHECKING:
    from ..observers.highway.lane_change import Noticing

_BEFORE, _AFTER = 5.0, 3.0  # s around the crossing that the observers see
LATE = "late"
IN_TIME = "in time"
UNCLEAR = "cannot tell"
NO_NEED = "never had to react"
NO_FOLLOWER = "no follower"


def job_of(interaction: Interaction, scenario: str) -> dict[str, Any]:
    paths = {
        role: {"time": path.time.tolist(), "positions": path.positions.tolist(), "length": float(path.length)}
        for role, path in interaction.paths.items()
    }
    return {"scenario": scenario, "change": asdict(interaction.change), "paths": paths}


def _interaction(job: dict[str, Any], scenario: Scenario) -> Interaction:
    paths = {
        role: Path(
            np.array(path["time"]), np.array(path["positions"]), np.zeros((len(path["time"]), 2)), path["length"]
        )
        for role, path in job["paths"].items()
    }
    return Interaction(LaneChange(**job["change"]), scenario.road.lane_edges, paths)


def _tracks(interaction: Interaction) -> Tracks:
    crossing = interaction.change.time
    start = max(crossing - _BEFORE, *(path.time[0] for path in interaction.paths.values()))
    return interaction.tracks().select(None, start, crossing + _AFTER)


def _reading(found: "Noticing", crossing: float) -> str:
    if found.misunderstanding:
        return LATE
    if found.explained and found.reacted and found.high < crossing:
        return IN_TIME
    return NO_NEED if found.explained and not found.reacted and not found.needed else UNCLEAR


def _wishes(interaction: Interaction, scenario: Scenario) -> dict[str, Any]:
    """What a driver wants shows across the road, where the two levels agree."""
    from ..observers.inference import infer

    wishes = infer(_tracks(interaction), 1, scenario=scenario)
    car = wishes.vehicles.index(interaction.change.changer)
    return record_of(wishes, wishes.vehicles, wishes.times[0]) | {
        "target": wishes.estimate[car, car],
        "target_level1": wishes.estimate[car, car],
        "target_low": wishes.interval[car, car, 0],
        "target_high": wishes.interval[car, car, 1],
    }


def _for_lanes(interaction: Interaction, scenario: Scenario) -> dict[str, Any]:
    from ..observers.highway.noticing import noticing
    from ..observers.highway.words import noticing_in_words
    from ..planners.errors import InferenceError

    change = interaction.change
    try:
        wishes = _wishes(interaction, scenario)
    except InferenceError:  # A leader with too few samples need not cost us the others' result.
        if not {"leader", "follower"} <= set(interaction.paths):
            raise
        pair = {role: interaction.paths[role] for role in ("changer", "follower")}
        wishes = _wishes(interaction._replace(paths=pair), scenario)
    result = wishes | {
        "log_bayes_factor": 0.0,
        "misunderstanding": False,
        "reading": NO_FOLLOWER,
        "verdict": "No follower was recorded in the lane that it aimed for.",
    }
    if change.follower is None or "follower" not in interaction.paths:
        return result
    found = noticing(interaction, scenario)
    return result | {
        "log_bayes_factor": found.log_bayes_factor,
        "misunderstanding": found.misunderstanding,
        "explained": found.explained,
        "misfit": found.misfit,
        "noticed": found.noticed,
        "noticed_low": found.low,
        "noticed_high": found.high,
        "pinned_down": found.explained and found.pinned_down,
        "braking_after_noticing": found.braking,
        "had_to_react": found.needed,
        "reading": _reading(found, change.time),
        "verdict": noticing_in_words(found, change.follower, change.changer, change.time, change.abandoned),
    }


def _for_offsets(interaction: Interaction, scenario: Scenario) -> dict[str, Any]:
    from ..observers.inference import infer

    one, two = (infer(_tracks(interaction), level, scenario=scenario) for level in (1, 2))
    car = two.vehicles.index(interaction.change.changer)
    otherwise = "none shown" if two.explained else UNCLEAR
    return record_of(two, two.vehicles, two.times[0]) | {
        "target": two.estimate[car, car],
        "target_level1": one.estimate[car, car],
        "target_low": two.interval[car, car, 0],
        "target_high": two.interval[car, car, 1],
        "reading": "misunderstanding" if two.misunderstanding else otherwise,
        "verdict": two.verdict(),
        "summary": two.summary(),
    }


def analyse(job: dict[str, Any]) -> dict[str, Any]:
    scenario = Scenario(**tomllib.loads(job["scenario"]))
    work = _for_lanes if scenario.wants == "lane" else _for_offsets
    return plain(work(_interaction(job, scenario), scenario))
