"""Options that several subcommands share."""

import inspect
import math
import runpy
import sys
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

if TYPE_CHECKING:
    from ...planners.driving.scenario import Scenario
    from ...tracks.tracks import Tracks


class MethodName(StrEnum):
    posterior = "posterior"
    gradient = "gradient"
    amortised = "amortised"


class DriversName(StrEnum):
    auto = "auto"
    exact = "exact"
    individual = "individual"


def _text(description: str, metavar: str) -> Any:
    return Option(help=description, metavar=metavar, show_default=False)


ScenarioName = Annotated[
    str, Option(help="aligned, deadlock, misread, late-merge, or a TOML file.", metavar="NAME|FILE")
]
ScenarioOfTracks = Annotated[
    str | None,
    _text(
        "'highway' for real traffic, or a TOML file. Default: the paper's road, or highway if lanes are known.",
        "NAME|FILE",
    ),
]
Level = Annotated[int, Option(min=1, max=2, help="1: drivers know what the others want. 2: they may be wrong.")]
Method = Annotated[
    str,
    Option(
        help="posterior; gradient, the paper's baseline; amortised, the network that ships; or a network's file.",
        metavar="NAME|FILE",
    ),
]
Drivers = Annotated[
    DriversName,
    Option(help="exact: just as the scenario says. individual: each has a style of its own. auto: the data choose."),
]
Seed = Annotated[int, Option(min=0, help="Of the observation noise.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of words.")]
Plot = Annotated[Path | None, _text("Draw the result to this PNG, PDF or SVG file.", "FILE")]
Noise = Annotated[str | None, _text("The positions' white noise, or 'estimate'. Default: the scenario's.", "METRES")]
LaneEdges = Annotated[str | None, _text("As in 0,3.6,7.2. Default: the file's, or estimated.", "METRES")]


class Reading(NamedTuple):
    """How a track file is read."""

    lane_edges: LaneEdges = None
    columns: Annotated[str | None, _text("For other tables, as in time=t,vehicle=id,x=x,y=y.", "MAP")] = None
    units: Annotated[str | None, _text("As in time=ms,lat=ft,lon=ft; a number is a factor.", "MAP")] = None
    map: Annotated[Path | None, _text("A Lanelet2 map, whose lanes are taken.", "FILE.osm")] = None
    area: Annotated[str | None, _text("Read only this box, as in x1,y1,x2,y2; or a polygon.", "CORNERS")] = None

    def settings(self) -> dict[str, Any]:
        return {"columns": _pairs(self.columns, "--columns"), "units": _pairs(self.units, "--units")}

    def site(self) -> dict[str, Any]:
        return {"map": self.map, "area": None if self.area is None else numbers(self.area, "--area")}

    def tracks(self, file: Path) -> "Tracks":
        from ...tracks.notes import say
        from ...tracks.reading import read_tracks

        tracks = read_tracks(file, lane_edges=edges_of(self.lane_edges), **self.site(), **self.settings())
        say(tracks.notes[1:])  # The first only names the format.
        return tracks


class Part(NamedTuple):
    """Which of a file's tracks are used."""

    vehicles: Annotated[str | None, _text("Use only these, as in 397,405.", "IDS")] = None
    start: Annotated[float | None, _text("Skip what is earlier.", "SECONDS")] = None
    end: Annotated[float | None, _text("Skip what is later.", "SECONDS")] = None

    @property
    def ids(self) -> list[str] | None:
        return self.vehicles.split(",") if self.vehicles else None

    def of(self, tracks: "Tracks", scenario: str | None) -> "tuple[Tracks, Scenario]":
        """With its scenario. Lanes are estimated from the whole road."""
        from ...tracks.plausibility import as_traffic

        # Degrees are real traffic, whether or not its lanes are known.
        name = scenario or ("highway" if tracks.source.in_degrees else None)
        if name == "highway":
            tracks = as_traffic(tracks)  # Each direction has lanes of its own.
        start = -math.inf if self.start is None else self.start
        part = tracks.select(self.ids, start, math.inf if self.end is None else self.end)
        whole = tracks.roads()[next(iter(part.roads()))]
        return part, scenario_of(name, whole.lane_edges, whole)


class LastingName(StrEnum):
    nothing = "nothing"
    styles = "styles"
    targets = "targets"
    beliefs = "beliefs"


class Experiment(NamedTuple):
    """How several trials are analysed."""

    reference: Annotated[
        list[Path] | None, _text("Trials known to hold no misunderstanding, for a p-value. Repeat it for more.", "FILE")
    ] = None
    trial_column: Annotated[str | None, _text("The column that tells trials apart. Default: trial.", "NAME")] = None
    lasting: Annotated[
        LastingName | None,
        Option(help="What is the same in every trial; each includes the last. Default: styles.", show_default=False),
    ] = None
    out: Annotated[Path | None, _text("The folder for trials.csv and beliefs.png. Default: out/trials.", "DIR")] = None


class Workers(NamedTuple):
    """Where jobs run."""

    workers: Annotated[
        int | None, Option(min=1, max=256, help="Local processes. Default: one a core.", show_default=False)
    ] = None
    scheduler: Annotated[str | None, _text("Use this Dask scheduler instead.", "ADDRESS")] = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """For Typer: a parameter that is one of the groups above becomes an option for each of its fields."""
    parameters = inspect.signature(command, eval_str=True).parameters.values()
    groups = {
        each.name: each.annotation for each in parameters if each.annotation in (Reading, Part, Experiment, Workers)
    }
    flat = [each for each in parameters if each.name not in groups]
    for group in groups.values():
        flat += inspect.signature(group, eval_str=True).parameters.values()

    def run(**values: Any) -> None:
        grouped = {name: group(*map(values.pop, group._fields)) for name, group in groups.items()}
        command(**values, **grouped)

    run.__doc__ = command.__doc__
    run.__annotations__ = {each.name: each.annotation for each in flat}
    run.__signature__ = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flat])  # type: ignore[attr-defined]
    return run


def numbers(text: str, option: str) -> list[float]:
    try:
        values = [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        values = []
    if not values or not all(map(math.isfinite, values)):
        raise ValueError(f"{option} takes numbers separated by commas, not {text!r}")
    return values


def _pairs(text: str | None, option: str) -> dict[str, str]:
    parts = [part.partition("=") for part in text.split(",")] if text else []
    if not all(name and value for name, _, value in parts):
        raise ValueError(f"{option} takes name=value pairs separated by commas, not {text!r}")
    return {name.strip().lower(): value.strip() for name, _, value in parts}


def lengths_of(text: str) -> dict[str, float]:
    """As in 4.5,truck=16.5."""
    parts = [part.rpartition("=") for part in text.split(",")]
    try:
        return {kind.strip() or "*": float(length) for kind, _, length in parts}
    except ValueError:
        raise ValueError(f"--vehicle-length takes metres, also by type as in 4.5,truck=16.5; not {text!r}") from None


def noise_of(text: str | None) -> Any:
    try:
        return text if text in (None, "estimate") else float(str(text))
    except ValueError:
        raise ValueError(f"--noise takes a number or 'estimate', not {text!r}") from None


def method_of(text: str) -> Any:
    if text in list(MethodName):
        return text
    if not Path(text).is_file():
        raise ValueError(f"--method takes {', '.join(MethodName)} or a network's file, not {text!r}")
    from ...observers.amortised.network import Network

    return Network.load(text)


def defined_in_a_file(text: str, option: str) -> Any:
    """What `file.py:name` means. The file is run."""
    path, _, name = text.rpartition(":")
    if not Path(path).is_file():
        raise ValueError(f"{option} takes a Python file and a name in it, as in game.py:model, not {text!r}")
    sys.path.append(str(Path(path).parent))
    try:
        names = runpy.run_path(path)
    except Exception as error:
        raise ValueError(f"{path} failed with {error!r}") from None
    if name not in names:
        raise ValueError(f"{path} defines no {name!r}")
    return names[name]


def subject_named(scenario: str | None, model: str | None) -> Any:
    """A scenario's name, or a user's model."""
    from ...planners.model import Model

    if model is None:
        return scenario
    if scenario:
        raise ValueError("give --scenario or --model, not both")
    found = defined_in_a_file(model, "--model")
    try:
        found = found() if callable(found) else found
    except Exception as error:
        raise ValueError(f"{model}() failed with {error!r}") from None
    if not isinstance(found, Model):
        raise ValueError(f"{model} must be a level2.Model, not a {type(found).__name__}")
    return found


def edges_of(text: str | None) -> list[float] | None:
    return None if text is None else numbers(text, "--lane-edges")


def scenario_of(name: str | None, edges: Any, tracks: "Tracks | None" = None) -> "Scenario":
    """The scenario that `--scenario` means, on these lane edges if there are any."""
    from ...planners.driving.presets import highway, load_scenario, with_lanes
    from ...tracks.lanes import estimate_edges

    if name != "highway" and (name or not edges):
        return with_lanes(load_scenario(name), edges) if edges else load_scenario(name)
    if not edges and tracks is None:
        raise ValueError("the highway scenario needs --lane-edges here")
    return highway(edges or estimate_edges(tracks))  # type: ignore[arg-type]
