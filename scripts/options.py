"""Options that several subcommands share."""

from __future__ import annotations

import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from ..planners.scenario import Scenario
    from ..tracks.tracks import Tracks


class MethodName(StrEnum):
    posterior = "posterior"
    gradient = "gradient"


class DriversName(StrEnum):
    auto = "auto"
    exact = "exact"
    individual = "individual"


def _text(description: str, metavar: str) -> Any:
    return Option(help=description, metavar=metavar, show_default=False)


ScenarioName = Annotated[
    str, Option(help="aligned, deadlock, misread, late-merge, or a TOML file.", metavar="NAME|FILE")
]
RoadName = Annotated[
    str | None,
    _text(
        "'highway' for real traffic, or a TOML file. Default: the paper's road, or highway if lanes are known.",
        "NAME|FILE",
    ),
]
Level = Annotated[int, Option(min=1, max=2, help="1: drivers know what the others want. 2: they may be wrong.")]
Method = Annotated[MethodName, Option(help="gradient is the paper's baseline.")]
Drivers = Annotated[
    DriversName,
    Option(help="exact: just as the scenario says. individual: each has a style of its own. auto: the data choose."),
]
Seed = Annotated[int, Option(min=0, help="Of the observation noise.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of words.")]
Plot = Annotated[Path | None, _text("Draw the result to this PNG, PDF or SVG file.", "FILE")]
Noise = Annotated[str | None, _text("The positions' white noise, or 'estimate'. Default: the scenario's.", "METRES")]
Vehicles = Annotated[str | None, _text("Use only these, as in 397,405.", "IDS")]
Start = Annotated[float | None, _text("Skip what is earlier.", "SECONDS")]
End = Annotated[float | None, _text("Skip what is later.", "SECONDS")]
Columns = Annotated[str | None, _text("For other tables, as in time=t,vehicle=id,x=x,y=y.", "MAP")]
Units = Annotated[str | None, _text("As in time=ms,lat=ft,lon=ft; a number is a factor.", "MAP")]
LaneEdges = Annotated[str | None, _text("As in 0,3.6,7.2. Default: the file's, or estimated.", "METRES")]
Workers = Annotated[
    int | None, Option(min=1, max=256, help="Local processes. Default: one a core.", show_default=False)
]
Scheduler = Annotated[str | None, _text("Use this Dask scheduler instead.", "ADDRESS")]


def numbers(text: str, option: str) -> list[float]:
    try:
        values = [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        values = []
    if not values or not all(map(math.isfinite, values)):
        raise ValueError(f"{option} takes numbers separated by commas, not {text!r}")
    return values


def pairs(text: str | None, option: str) -> dict[str, str]:
    parts = [part.partition("=") for part in text.split(",")] if text else []
    if not all(name and value for name, _, value in parts):
        raise ValueError(f"{option} takes name=value pairs separated by commas, not {text!r}")
    return {name.strip().lower(): value.strip() for name, _, value in parts}


def names(text: str | None) -> list[str] | None:
    return text.split(",") if text else None


def noise_of(text: str | None) -> Any:
    try:
        return text if text in (None, "estimate") else float(str(text))
    except ValueError:
        raise ValueError(f"--noise takes a number or 'estimate', not {text!r}") from None


def edges_of(text: str | None) -> list[float] | None:
    return None if text is None else numbers(text, "--lane-edges")


def read(file: Path, columns: str | None, units: str | None, lane_edges: str | None) -> Tracks:
    from ..tracks.plausibility import say
    from ..tracks.reading import read_tracks

    tracks = read_tracks(
        file, columns=pairs(columns, "--columns"), units=pairs(units, "--units"), lane_edges=edges_of(lane_edges)
    )
    say(tracks.notes[1:])  # The first only names the format.
    return tracks


def road_of(name: str | None, edges: Any, tracks: Tracks | None = None) -> Scenario:
    """The scenario that `--scenario` means, on these lane edges if there are any."""
    from ..planners.presets import highway, load_scenario, with_lanes
    from ..tracks.lanes import estimate_edges

    if name != "highway" and (name or not edges):
        return with_lanes(load_scenario(name), edges) if edges else load_scenario(name)
    if not edges and tracks is None:
        raise ValueError("the highway scenario needs --lane-edges here")
    return highway(edges or estimate_edges(tracks))  # type: ignore[arg-type]


def chosen(
    tracks: Tracks, scenario: str | None, vehicles: str | None, start: float | None, end: float | None
) -> tuple[Tracks, Scenario]:
    """The part of the tracks that was asked for, and its scenario. Lanes are estimated from the whole road."""
    part = tracks.select(names(vehicles), -math.inf if start is None else start, math.inf if end is None else end)
    whole = tracks.roads()[next(iter(part.roads()))]
    # Degrees are real traffic, whether or not its lanes are known.
    return part, road_of(scenario or ("highway" if tracks.source.in_degrees else None), whole.lane_edges, whole)
