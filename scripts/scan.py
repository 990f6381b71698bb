"""`level2 scan`."""

from __future__ import annotations

import math
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..games.progress import progress
from .shared import options

if TYPE_CHECKING:
    from ..tracks.lane_changes import Interaction

# The measures of a `LaneChange` that are not among these follow them.
_COLUMNS = [
    *("rank", "road", "changer", "follower", "leader", "time", "from_lane", "to_lane"),
    *("log_bayes_factor", "misunderstanding", "explained", "misfit", "status"),
    *("target", "target_low", "target_high", "target_level1", "verdict", "error"),
    *("reading", "noticed", "noticed_low", "noticed_high", "braking_after_noticing"),
]
_TELLING = 1.0  # log evidence
_ALONE = {"reading": "no follower", "verdict": "No neighbour was recorded in the lane that it aimed for."}


def _standing(row: dict[str, Any]) -> tuple[Any, ...]:
    """Findings first; then changers who gave way to a follower that did not; then by evidence that can count.

    Evidence too weak to tell events apart leaves them in order of severity: the least time to collision first.
    """
    unanswered = row["abandoned"] and row.get("had_to_react") and row.get("reading") != "in time"
    counts = row.get("explained") and row.get("had_to_react", row["follower"] is not None)
    order = ("estimate" not in row, "error" not in row, not row.get("misunderstanding"), not unanswered, not counts)
    evidence = row.get("log_bayes_factor", 0.0) if counts or row.get("misunderstanding") else 0.0
    soonest = min((row[name] for name in ("lag_ttc", "lead_ttc") if row[name] > 0), default=math.inf)
    return (*order[:-1], -evidence * (evidence >= _TELLING), soonest, not counts, -evidence)


def _inferred(
    interactions: list[Interaction], scenario: str, out: Path, workers: options.Workers
) -> list[dict[str, Any]]:
    from .scan_job import analyse, job_of
    from .shared.jobs import run_jobs

    texts = {
        edges: options.scenario_of(scenario, edges).to_toml() for edges in {each.lane_edges for each in interactions}
    }
    jobs = [job_of(each, texts[each.lane_edges]) for each in interactions if len(each.paths) > 1]
    results = iter(run_jobs(analyse, jobs, out, "Inferring", *workers))
    return [next(results) if len(each.paths) > 1 else _ALONE for each in interactions]


def run(
    file: Annotated[
        Path,
        Argument(help="Any table, NGSIM, highD, exiD, INTERACTION, SUMO, Vissim or CommonRoad.", show_default=False),
    ],
    *,
    out: Annotated[Path, Option(help="The folder for interactions.csv and report.html.", metavar="DIR")] = Path(
        "out/scan"
    ),
    scenario: Annotated[str, Option(help="Or a TOML file, such as calibrate writes.", metavar="NAME|FILE")] = "highway",
    reading: options.Reading,
    workers: options.Workers,
    infer: Annotated[bool, Option(help="With --no-infer, give only the measures, which takes seconds.")] = True,
    vehicle_length: Annotated[
        str, Option(help="Where the file gives none; also by type, as in 4.5,truck=16.5.", metavar="METRES")
    ] = "4.5",
    reference_point: Annotated[
        str | None,
        Option(help="What a table's positions are of: front (the default), centre or rear.", metavar="POINT"),
    ] = None,
) -> None:
    """Find the lane changes in a recording, measure them, and say when each follower noticed.

    An interrupted scan resumes when you run it again.
    """
    from ..tracks.lane_changes import LaneChange, interactions_on
    from ..tracks.plausibility import as_traffic
    from ..tracks.road import checked_roads
    from ..tracks.writing import write_records
    from .figures.report import warnings_about, write_report
    from .shared.jobs import check_some_succeeded

    lengths = options.lengths_of(vehicle_length)
    given = None if scenario == "highway" else options.scenario_of(scenario, None).road.lane_edges
    with progress(f"Reading {file.name}"):
        tracks = as_traffic(reading.tracks(file), given)
        roads = checked_roads(tracks, given, lengths, reference_point)
        interactions = interactions_on(roads)
    out.mkdir(parents=True, exist_ok=True)
    results = _inferred(interactions, scenario, out, workers) if infer else [{}] * len(interactions)
    rows: list[dict[str, Any]] = [
        result | asdict(each.change) | {"interaction": each} for each, result in zip(interactions, results, strict=True)
    ]
    if infer:
        rows.sort(key=_standing)
    for rank, row in enumerate(rows, 1):
        row["rank"] = rank if "estimate" in row else None
    header = list(dict.fromkeys([*_COLUMNS, *(field.name for field in fields(LaneChange))]))
    warnings = warnings_about(roads, interactions, lengths)
    write_records(out / "interactions.csv", rows, header)
    write_report(out / "report.html", file.name, tracks, roads, rows, warnings, reference_point or "front")

    abandoned, failed = sum(row["abandoned"] for row in rows), [row for row in rows if "error" in row]
    counts = f"Vehicles: {tracks.vehicle_count}. Lane changes: {len(rows) - abandoned}. Abandoned: {abandoned}."
    if infer:
        analysed = sum(len(each.paths) > 1 for each in interactions)
        flagged = sum(bool(row.get("misunderstanding")) for row in rows)
        counts += f" With neighbours: {analysed}. With evidence of a misunderstanding: {flagged}."
    print(counts, *warnings, sep="\n")
    for row in failed:
        print(f"Vehicle {row['changer']} at {row['time']:.1f} s could not be analysed: {row['error']}")
    print(f"Wrote {out / 'interactions.csv'}\nWrote {out / 'report.html'}")
    check_some_succeeded([result for result in results if result and result is not _ALONE])
