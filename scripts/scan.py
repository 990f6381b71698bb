"""`level2 scan`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from . import options
from .terminal import plain, progress, record_of

if TYPE_CHECKING:
    from ..tracks.interactions import Interaction

_COLUMNS = [
    "rank",
    "road",
    "changer",
    "follower",
    "leader",
    "time",
    "from_lane",
    "to_lane",
    "log_bayes_factor",
    "misunderstanding",
    "explained",
    "misfit",
    "status",
    "target",
    "target_low",
    "target_high",
    "target_level1",
    "verdict",
    "error",
]


def infer_interaction(job: dict[str, Any]) -> dict[str, Any]:
    import tomllib

    import numpy as np

    from ..observers.inference import infer
    from ..observers.summary import verdict
    from ..planners.scenario import Scenario
    from ..tracks.tracks import Labels, Tracks

    time, car, lat, lon = np.array(job["rows"], float).T
    tracks, road = (
        Tracks(time, Labels(car.astype(int), job["vehicles"]), lat, lon),
        Scenario(**tomllib.loads(job["scenario"])),
    )
    one, two = (infer(tracks, level, scenario=road) for level in (1, 2))
    words = {"verdict": verdict(two, two.vehicles), "summary": two.summary(), "prior": two.prior}
    return plain(record_of(two, two.vehicles) | words | {"level1": record_of(one, one.vehicles)})


def _row(interaction: Interaction, result: dict[str, Any]) -> dict[str, Any]:
    row = interaction._asdict() | result | {"from_lane": interaction.from_lane + 1, "to_lane": interaction.to_lane + 1}
    if "estimate" in result:
        car = result["vehicles"].index(interaction.changer)
        row["target"], row["target_level1"] = (result["estimate"][car][car], result["level1"]["estimate"][car][car])
        row["target_low"], row["target_high"] = result["interval"][car][car]
    return row


def _standing(row: dict[str, Any]) -> tuple[Any, ...]:
    """Evidence from a model that does not fit is no evidence."""
    return ("estimate" not in row, "error" not in row, not row.get("explained"), -row.get("log_bayes_factor", 0.0))


def run(
    file: Annotated[
        Path, Argument(help="NGSIM, highD, SUMO FCD, CommonRoad, or any CSV or Parquet file.", show_default=False)
    ],
    out: Annotated[Path, Option(help="The folder for interactions.csv and report.html.", metavar="DIR")] = Path(
        "out/scan"
    ),
    scenario: Annotated[str, Option(help="Or a TOML file, such as calibrate writes.", metavar="NAME|FILE")] = "highway",
    lane_edges: options.LaneEdges = None,
    columns: options.Columns = None,
    units: options.Units = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Find the lane changes in a recording, and report who may have misread whom.

    An interrupted scan resumes when you run it again.
    """
    from ..tracks.interactions import find_interactions
    from ..tracks.writing import write_records
    from .jobs import run_jobs
    from .report import write_report

    given = None if scenario == "highway" else options.road_of(scenario, None).road.lane_edges
    with progress(f"Reading {file.name}"):
        tracks = options.read(file, columns, units, lane_edges)
        interactions = find_interactions(tracks, given)
    roads = {
        edges: options.road_of(scenario, edges).to_toml() for edges in {found.lane_edges for found in interactions}
    }
    jobs = [
        {"scenario": roads[found.lane_edges], "vehicles": found.tracks.vehicles, "rows": plain(found.tracks.rows)}
        for found in interactions
        if found.tracks
    ]
    results = iter(run_jobs(infer_interaction, jobs, out, "Inferring", workers, scheduler))
    alone = {"verdict": "No neighbour was recorded in the lane that it entered."}
    rows = sorted((_row(found, next(results) if found.tracks else alone) for found in interactions), key=_standing)
    for rank, row in enumerate(rows, 1):
        row["rank"] = rank if "estimate" in row else None
    write_records(out / "interactions.csv", rows, _COLUMNS)
    estimated = given is None and any(road.lane_edges is None for road in tracks.roads().values())
    write_report(out / "report.html", file.name, len(tracks.vehicles), rows, estimated)
    flagged = sum(bool(row.get("misunderstanding")) for row in rows)
    print(
        f"Vehicles: {len(tracks.vehicles)}. Lane changes: {len(rows)}. With neighbours: {len(jobs)}. "
        f"With evidence of a misunderstanding: {flagged}."
    )
    for row in rows:
        if "error" in row:
            print(f"Vehicle {row['changer']} at {row['time']:.1f} s could not be analysed: {row['error']}")
    print(f"Wrote {out / 'interactions.csv'}\nWrote {out / 'report.html'}")
