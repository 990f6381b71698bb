"""The paper's lane-change results. Each function writes its files and returns its finding."""

from collections.abc import Callable
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ...observers.inference import Inference, infer
from ...planners.driving.presets import load_scenario
from ...planners.driving.simulation import simulate
from ...planners.simulation import Episode
from ...tracks.writing import write_records
from ..figures.plots import LEVEL_COLOURS, Observed, compare_levels, entry_title, figure, lanes, paths
from ..sweep import PAPER_GRID, draw_map, grid_jobs, play_cell, table_of

Report = Callable[[int, int], None]
SEED = 42  # the paper's
METHODS = {"gradient": "the paper's method", "posterior": "our posterior"}


@cache
def _episode(preset: str) -> Episode:
    return simulate(preset, seed=SEED)


@cache
def _inferred(preset: str, method: Any, level: int) -> Inference:
    return infer(_episode(preset).observations, level, method, preset, drivers="exact")


def _draw_episode(axes: Any, preset: str, title: str) -> list[dict[str, Any]]:
    episode, scenario = _episode(preset), load_scenario(preset)
    times = scenario.dt * np.arange(len(episode.states))
    paths(axes, Observed(scenario, ("0", "1"), times, episode.observations), episode.states)
    when = f" at step {episode.merge_step}" if episode.outcome == "merged" else ""
    axes.set_title(f"{title}: {episode.outcome}{when}")
    rows = []
    for step, car in np.ndindex(episode.states.shape[:2]):
        row = {"scenario": preset, "time": times[step], "vehicle": car}
        row["lat"], row["lon"] = episode.states[step, car, :2]
        row["observed_lat"], row["observed_lon"] = episode.observations[step, car]
        rows.append(row)
    return rows


def _estimate_rows(preset: str, result: Inference, steps: Any) -> list[dict[str, Any]]:
    rows = []
    for step, (holder, about) in product(steps, np.ndindex(2, 2)):
        place = step, holder, about
        row = {
            "scenario": preset,
            "method": result.method,
            "level": result.level,
            "step": step,
            "car": holder,
            "about": about,
        }
        row |= {"truth": _episode(preset).beliefs[place], "estimate": result.history[place]}
        if result.interval is not None:
            row["low"], row["high"] = result.interval_history[place]
        rows.append(row)
    return rows


def figure1(out: Path, report: Report) -> str:
    preset, results = "late-merge", []
    for method, level in product(METHODS, (1, 2)):
        results.append(_inferred(preset, method, level))
        report(len(results), 4)
    episode, scenario = _episode(preset), load_scenario(preset)
    moments = {"At the end of the misunderstanding": scenario.changes[0].step - 1, "At the end": scenario.steps}
    with figure(out / "figure1.png", out / "figure1.pdf", size=(12, 7)) as drawing:
        above, below = drawing.subfigures(2, height_ratios=[3, 4])
        tracks = _draw_episode(
            above.subplots(), preset, f"Each thinks the other wants 3 m, until step {scenario.changes[0].step}"
        )
        above.legend(loc="outside upper right", ncols=2, markerscale=2.5)
        for axes, (title, step) in zip(below.subplots(1, 2, sharey=True), moments.items(), strict=True):
            axes.hlines(
                episode.beliefs[step].ravel(), np.arange(4) - 0.4, np.arange(4) + 0.4, "k", "dashed", label="truth"
            )
            for offset, result in zip((-0.27, -0.09, 0.09, 0.27), results, strict=True):
                colour = LEVEL_COLOURS[result.level]
                ours = result.method == "posterior"
                label = f"level {result.level}, {METHODS[result.method]}" + (" (90%)" if ours else "")
                axes.plot(
                    np.arange(4) + offset, result.history[step].ravel(), "o" if ours else "x", color=colour, label=label
                )
                if ours:
                    axes.vlines(np.arange(4) + offset, *result.interval_history[step].reshape(4, 2).T, colour)
            axes.set_xticks(
                range(4), [entry_title(("0", "1"), *entry).replace("thinks ", "thinks\n") for entry in np.ndindex(2, 2)]
            )
            lanes(axes, scenario)
            axes.set(title=f"{title} (step {step})", ylabel="lat (m)")
        below.legend(
            *axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, columnspacing=1, handletextpad=0.4
        )
    write_records(out / "figure1_tracks.csv", tracks)
    write_records(
        out / "figure1.csv", [row for result in results for row in _estimate_rows(preset, result, moments.values())]
    )
    return f"the cars stall, and merge at step {episode.merge_step}."


def figure3(out: Path, report: Report) -> str:
    tables, selections = {}, ("nearest", "cooperative")
    for done, selection in enumerate(selections):
        jobs, results = grid_jobs(load_scenario().replace(selection=selection), PAPER_GRID), []
        for job in jobs:
            results.append(play_cell(job))
            report(done * len(jobs) + len(results), 2 * len(jobs))
        tables[selection] = table_of(jobs, results)
    merges = {name: [row["merge_step"] for row in rows if row["outcome"] == "merged"] for name, rows in tables.items()}
    with figure(out / "figure3.png", out / "figure3.pdf", size=(13, 9.5)) as drawing:
        above, below = drawing.subfigures(2, height_ratios=[5, 4.5])
        top, middle = above.subplots(2, sharex=True)
        tracks = _draw_episode(top, "aligned", "Aligned beliefs") + _draw_episode(
            middle, "deadlock", "Each thinks the other wants 3 m"
        )
        top.legend(loc="lower right", ncols=2, markerscale=2.5)
        histogram, *maps = below.subplots(1, 3)
        steps = np.arange(min(map(min, merges.values())), max(map(max, merges.values())) + 1)
        for selection, offset, colour, axes in zip(selections, (-0.2, 0.2), ("#333333", "#5aa0d0"), maps, strict=True):
            counts = [
                *(merges[selection].count(step) for step in steps),
                len(tables[selection]) - len(merges[selection]),
            ]
            histogram.bar(np.append(steps, steps[-1] + 2) + offset, counts, 0.4, color=colour, label=selection)
            handles = draw_map(axes, tables[selection], PAPER_GRID)
            axes.set_title(f"The {selection} equilibrium")
            if selection == "nearest":
                below.legend(handles=handles, loc="outside lower right", ncols=3)
        histogram.set_xticks([*steps[:-1:2], steps[-1] + 2], [*map(str, steps[:-1:2]), "never"])
        histogram.set(xlabel="merge step", ylabel="belief pairs", title="Merge times over the 64 belief pairs")
        histogram.legend(loc="upper center")
    write_records(out / "figure3_tracks.csv", tracks)
    write_records(out / "figure3.csv", [{"selection": name} | row for name, rows in tables.items() for row in rows])
    return (
        "; ".join(f"{name}: {len(at)} of 64 merge, at steps {min(at)} to {max(at)}" for name, at in merges.items())
        + "."
    )


def figure4(out: Path, report: Report) -> str:
    rows = []
    findings = []
    cases = list(product(("late-merge", "deadlock"), METHODS))
    with figure(out / "figure4.png", out / "figure4.pdf", size=(14, 11)) as drawing:
        for done, (panel, (preset, method)) in enumerate(zip(drawing.subfigures(2, 2).ravel(), cases, strict=True), 1):
            results, truth = [_inferred(preset, method, level) for level in (1, 2)], _episode(preset).beliefs
            grid = panel.subplots(2, 2, sharex=True, sharey=True)
            compare_levels(grid, load_scenario(preset), truth, results)
            remark = ", with 90% intervals" if method == "posterior" else ""
            panel.suptitle(f"{preset.replace('-', ' ').capitalize()}: {METHODS[method]}{remark}", weight="bold")
            rows += [row for result in results for row in _estimate_rows(preset, result, range(len(truth)))]
            errors = [np.sqrt(np.mean((result.estimate - truth[-1]) ** 2)) for result in results]
            findings.append(f"{preset}, {method}: {errors[0]:.2f} and {errors[1]:.2f} m")
            report(done, len(cases))
        drawing.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    write_records(out / "figure4.csv", rows)
    return f"final RMSE at levels 1 and 2: {'; '.join(findings)}."
