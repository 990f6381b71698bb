"""Figures of tracks, estimates and forecasts. They need no display, and leave pyplot's state alone."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ...observers.estimate import Estimate
from ...planners.driving.scenario import Scenario
from ...tracks.writing import check_writable, replacing

COLOURS = ("#0072b2", "#e08a00", "#009e73", "#cc79a7", "#8c7a00", "#d55e00", "#6a5acd", "#555555")
LEVEL_COLOURS = {1: "#b2182b", 2: "#1b7837"}
_MOST_TICKS = 12
_FORMATS = (".png", ".pdf", ".svg")
_STYLE: Any = {
    "text.parse_math": False,  # a vehicle's id stays text
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "legend.frameon": False,
    "font.size": 10,
}


class Observed(NamedTuple):
    scenario: Scenario
    vehicles: Sequence[str]
    times: np.ndarray
    observations: np.ndarray


def check_figure(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"cannot draw to {path}: the name must end in {', '.join(_FORMATS)}")
    check_writable(path)


@contextmanager
def figure(*paths: Path, size: tuple[float, float]) -> Iterator[Any]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        drawing = Figure(size, layout="constrained")
        yield drawing
        for path in paths:
            with replacing(path) as draft:
                drawing.savefig(draft, dpi=130, format=path.suffix[1:].lower())


def short(name: str) -> str:
    return name if len(name) <= 16 else f"{name[:15]}…"


def lanes(axes: Any, scenario: Scenario, shown: np.ndarray | None = None) -> None:
    """Lateral position downwards, as seen from above by a car driving right. Far lanes are left out."""
    edges = np.array(scenario.road.lane_edges)
    for edge in edges:
        axes.axhline(
            edge, color="0.75", linewidth=0.8, linestyle="-" if edge in scenario.road.sides else (0, (6, 6)), zorder=0
        )
    low, high = scenario.road.sides
    if shown is not None and len(edges) > 3:
        low, high = (
            edges[edges <= np.nanmin(shown)].max(initial=low),
            edges[edges >= np.nanmax(shown)].min(initial=high),
        )
    axes.set_ylim(high + 0.04 * (high - low), low - 0.04 * (high - low))


def paths(axes: Any, recording: Observed, smooth: np.ndarray | None = None) -> None:
    seen, every = recording.observations, max(round(3 / recording.scenario.dt), len(recording.times) // 8)
    for car, name in enumerate(recording.vehicles):
        axes.plot(
            seen[:, car, 1],
            seen[:, car, 0],
            ".",
            color=COLOURS[car],
            markersize=4,
            alpha=0.6,
            label=f"vehicle {short(name)}",
        )
        if smooth is not None:
            axes.plot(smooth[:, car, 1], smooth[:, car, 0], color=COLOURS[car])
    for time, cars in zip(recording.times[::every], (seen if smooth is None else smooth)[::every], strict=True):
        if np.isfinite(cars).all():
            axes.plot(cars[:, 1], cars[:, 0], "o:", color="0.25", markersize=4, linewidth=0.8, fillstyle="none")
            axes.annotate(
                f"{time:.1f} s".replace(".0 ", " "),
                cars[cars[:, 0].argmax(), 1::-1],
                (0, -13),
                textcoords="offset points",
                ha="center",
                size=8,
            )
    lanes(axes, recording.scenario, seen[..., 0])
    axes.set(xlabel="lon (m)", ylabel="lat (m)")


def entry_title(vehicles: Sequence[str], holder: int, about: int) -> str:
    one, other = short(vehicles[holder]), short(vehicles[about])
    return f"what {one} wants" if holder == about else f"what {one} thinks {other} wants"


def trace(axes: Any, times: np.ndarray, values: np.ndarray, interval: np.ndarray | None, **style: Any) -> None:
    axes.plot(times, values, **style)
    if interval is not None:
        axes.fill_between(times, *interval.T, color=style["color"], alpha=0.2, linewidth=0)


def draw_inference(
    path: Path, recording: Observed, history: np.ndarray, intervals: np.ndarray | None, found: Estimate
) -> None:
    title, cars = f"Level {found.level}, {found.method} method", len(recording.vehicles)
    with figure(path, size=(max(9, 3 * cars), 2.8 + 2 * cars)) as drawing:
        above, below = drawing.subfigures(2, height_ratios=[2.8, 2 * cars])
        axes = above.subplots()
        paths(axes, recording)
        above.legend(loc="outside upper right", ncols=cars, markerscale=2.5)
        grid = below.subplots(cars, cars, sharex=True, sharey=True)
        for (holder, about), axes in np.ndenumerate(grid):
            interval = None if intervals is None else intervals[:, holder, about]
            trace(axes, recording.times, history[:, holder, about], interval, color=COLOURS[holder])
            if found.initial_interval is not None:
                first, ends = found.initial_estimate[holder, about], found.initial_interval[holder, about]
                reach, label = np.abs(ends - first)[:, None], "at first, in hindsight"
                axes.errorbar(recording.times[0], first, reach, fmt="D", color="0.2", ms=4, label=label)
            lanes(axes, recording.scenario, history if intervals is None else intervals)
            axes.set(title=entry_title(recording.vehicles, holder, about), xlabel="time (s)", ylabel="lat (m)")
            axes.label_outer()
        below.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center")
        below.suptitle(title if intervals is None else f"{title}, with 90% intervals")
    print(f"Wrote {path}", file=sys.stderr)


def draw_forecast(path: Path, recording: Observed, times: np.ndarray, ahead: Any) -> None:
    with figure(path, size=(10, 6)) as drawing:
        axes = drawing.subplot_mosaic([["road", "road"], ["lat", "lon"]])
        paths(axes["road"], recording)
        for car in range(len(recording.vehicles)):
            colour = COLOURS[car]
            axes["road"].plot(
                ahead.draws[::3, :, car, 1].T, ahead.draws[::3, :, car, 0].T, color=colour, alpha=0.15, linewidth=0.8
            )
            axes["road"].plot(ahead.positions[:, car, 1], ahead.positions[:, car, 0], color=colour, linewidth=2)
            for axis, name in enumerate(("lat", "lon")):
                axes[name].plot(recording.times, recording.observations[:, car, axis], ".", color=colour, markersize=3)
                trace(axes[name], times, ahead.positions[:, car, axis], ahead.interval[:, car, axis], color=colour)
                axes[name].set(xlabel="time (s)", ylabel=f"{name} (m)")
        for name in ("road", "lat"):
            lanes(axes[name], recording.scenario, np.append(recording.observations[..., 0], ahead.interval[:, :, 0]))
        axes["road"].set_title("Samples, the forecast and sampled futures")
        axes["lat"].set_title("Across the road, with 90% bands")
        axes["lon"].set_title("Along the road, with 90% bands")
        drawing.legend(loc="outside upper right", ncols=len(recording.vehicles), markerscale=2.5)
    print(f"Wrote {path}", file=sys.stderr)


def compare_levels(grid: Any, scenario: Scenario, truth: np.ndarray, results: Sequence[Any]) -> None:
    """On N x N axes: each level's estimates over time, against the truth."""
    for (holder, about), axes in np.ndenumerate(grid):
        for result in results:
            interval = None if result.interval is None else result.interval_history[:, holder, about]
            style = {"color": LEVEL_COLOURS[result.level], "label": f"level {result.level}"}
            trace(axes, result.times, result.history[:, holder, about], interval, **style)
        axes.plot(results[0].times, truth[:, holder, about], "k--", linewidth=1.2, label="truth")
        lanes(axes, scenario)
        axes.set(title=entry_title(results[0].vehicles, holder, about), xlabel="time (s)", ylabel="lat (m)")
        axes.label_outer()


def draw_trials(paths: Sequence[Path], scenario: Scenario, labels: Sequence[str], results: Sequence[Any]) -> None:
    """Each entry over the trials. `results` has None for a trial that failed."""
    places, found = np.flatnonzero([bool(each) for each in results]), [each for each in results if each]
    vehicles, flagged = found[0].vehicles, np.array([bool(each.misunderstanding) for each in found])
    estimates, intervals = (np.array([getattr(each, name) for each in found]) for name in ("estimate", "interval"))
    named = np.arange(len(labels))[:: -(-len(labels) // _MOST_TICKS)]
    with figure(*paths, size=(max(9, 3 * len(vehicles)), 1.5 + 2.2 * len(vehicles))) as drawing:
        grid = drawing.subplots(len(vehicles), len(vehicles), sharex=True, sharey=True)
        for (holder, about), axes in np.ndenumerate(grid):
            values, colour = estimates[:, holder, about], COLOURS[holder]
            axes.vlines(
                places, *intervals[:, holder, about].T, color=colour, alpha=0.4, linewidth=3, label="90% interval"
            )
            axes.plot(places, values, "o", color=colour, label="estimate")
            if holder != about:
                axes.plot(
                    places, estimates[:, about, about], "_", color="0.2", markersize=12, label="the other's own target"
                )
                axes.plot(
                    places[flagged],
                    values[flagged],
                    "o",
                    mfc="none",
                    mec="#b2182b",
                    ms=13,
                    label="trial with a misunderstanding",
                )
            lanes(axes, scenario, intervals)
            axes.set_xticks(named, [short(labels[place]) for place in named], rotation=45, ha="right")
            axes.set(title=entry_title(vehicles, holder, about), xlabel="trial", ylabel="lat (m)")
            axes.label_outer()
        drawing.legend(*grid[0, 1].get_legend_handles_labels(), loc="outside upper center", ncols=4)
