"""`level2 sweep`."""

from __future__ import annotations

import math
import re
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from .shared import options

if TYPE_CHECKING:
    from ..planners.driving.scenario import Scenario

Entry = tuple[int, int]
PAPER_GRID = {(0, 1): [0.5 * step for step in range(1, 9)], (1, 0): [0.5 * step for step in range(1, 9)]}
MOST_RUNS = 100_000


def _axis(text: str, cars: int) -> tuple[Entry, list[float]]:
    match = re.fullmatch(r"\s*(\d+)\s*,\s*(\d+)\s*=(.+)", text)
    if not match or max(int(match[1]), int(match[2])) >= cars:
        raise ValueError(f"--vary takes I,J=VALUES with cars from 0 to {cars - 1}, as in 1,0=0.5:4:0.5; not {text!r}")
    values = options.numbers(match[3].replace(":", " "), "--vary")
    if ":" in match[3]:
        if len(values) != 3 or values[2] <= 0 or not 0 <= (values[1] - values[0]) / values[2] < MOST_RUNS:
            raise ValueError(f"a range is FIRST:LAST:STEP, rising, with at most {MOST_RUNS:,} values; not {match[3]!r}")
        first, last, step = values
        values = [round(first + step * count, 9) for count in range(int((last - first) / step + 1e-9) + 1)]
    return (int(match[1]), int(match[2])), sorted(set(values))


def grid_jobs(
    scenario: Scenario, axes: dict[Entry, list[float]], seeds: int = 1, method: str | None = None
) -> list[dict[str, Any]]:
    if (runs := seeds * math.prod(map(len, axes.values()))) > MOST_RUNS:
        raise ValueError(f"that grid has {runs:,} runs, and the limit is {MOST_RUNS:,}")
    jobs, text = [], scenario.to_toml()
    for values in product(*axes.values()):
        beliefs = [list(row) for row in scenario.beliefs]
        for (holder, about), value in zip(axes, values, strict=True):
            beliefs[holder][about] = value
        jobs += [{"scenario": text, "beliefs": beliefs, "seed": seed, "method": method} for seed in range(seeds)]
    return jobs


def play_cell(job: dict[str, Any]) -> dict[str, Any]:
    """One row of the table."""
    import tomllib

    import numpy as np

    from ..games.status import Status
    from ..observers.inference import infer
    from ..planners.driving.scenario import Scenario
    from ..planners.driving.simulation import simulate
    from .shared.terminal import plain

    scenario = Scenario(**tomllib.loads(job["scenario"]))
    episode = simulate(scenario, beliefs=job["beliefs"], seed=job["seed"])
    first, second = np.triu_indices(scenario.cars, 1)
    row = {
        "outcome": episode.outcome,
        "merge_step": episode.merge_step,
        "least_gap": np.linalg.norm(episode.states[:, first, :2] - episode.states[:, second, :2], axis=-1).min(),
        **{
            f"{status}_solves": (episode.status[:: scenario.replan_every] == status).sum()
            for status in (Status.RELAXED, Status.FAILED)
        },
    }
    if job["method"]:
        found = infer(episode.observations, 2, job["method"], scenario, drivers="exact")
        row |= {
            "log_bayes_factor": found.log_bayes_factor,
            "explained": found.explained,
            "observer_status": str(found.status),
        }
        for (holder, about), value in np.ndenumerate(found.estimate):
            row[f"estimate_{holder}_{about}"] = value
            if found.interval is not None:
                row[f"low_{holder}_{about}"], row[f"high_{holder}_{about}"] = found.interval[holder, about]
    return plain(row)


def table_of(jobs: list[dict[str, Any]], results: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [
        {f"belief_{i}_{j}": value for i, row in enumerate(job["beliefs"]) for j, value in enumerate(row)}
        | {"seed": job["seed"]}
        | result
        for job, result in zip(jobs, results, strict=True)
    ]


def draw_map(axes: Any, rows: list[dict[str, Any]], grid: dict[Entry, list[float]]) -> list[Any]:
    """The commonest outcome over the first two axes, with the median merge step. Returns the legend's handles."""
    from collections import defaultdict
    from statistics import median, mode

    import numpy as np
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    from .figures.plots import entry_title

    colours = {"merged": "#a6dba0", "deadlocked": "#d6604d", "undecided": "#f6e8a6", "error": "#bbbbbb"}
    entries, cells = list(grid)[:2], defaultdict(list)
    for row in rows:
        cells[tuple(grid[i, j].index(row[f"belief_{i}_{j}"]) for i, j in entries)].append(row)
    image, seen = np.ones((len(grid[entries[1]]) if entries[1:] else 1, len(grid[entries[0]]), 3)), set()
    for place, members in cells.items():
        outcome, (x, y) = mode(row.get("outcome", "error") for row in members), (*place, 0)[:2]
        image[y, x] = to_rgb(colours[outcome])
        seen.add(outcome)
        if outcome == "merged" and max(image.shape) <= 20:
            axes.text(
                x,
                y,
                f"{median(r['merge_step'] for r in members if 'merge_step' in r):g}",
                ha="center",
                va="center",
                size=8,
            )
    axes.imshow(image, origin="lower", aspect="auto", interpolation="nearest")
    axes.set_yticks([])
    for axis, entry in zip((axes.xaxis, axes.yaxis), entries, strict=False):
        places = range(0, len(grid[entry]), -(-len(grid[entry]) // 10))
        axis.set_ticks(places, [f"{grid[entry][place]:g}" for place in places])
        axis.set_label_text(f"{entry_title([f'car {car}' for car in range(max(entry) + 1)], *entry)} (m)")
    labels = {"merged": "merged, at this step"}
    return [Patch(color=colour, label=labels.get(name, name)) for name, colour in colours.items() if name in seen]


def run(
    *,
    out: Annotated[Path, Option(help="The folder for sweep.csv and map.png.", metavar="DIR")] = Path("out/sweep"),
    vary: Annotated[
        list[str] | None,
        Option(
            help="Values of beliefs[I][J], as in 1,0=0.5:4:0.5 or 0,1=1,2,3. Repeat it. Default: the paper's grid.",
            metavar="I,J=VALUES",
        ),
    ] = None,
    seeds: Annotated[int, Option(min=1, help="Runs of each cell. Seeds change only the noise that --infer sees.")] = 1,
    infer: Annotated[options.MethodName | None, Option(help="Also run this level-2 observer on each episode.")] = None,
    scenario: options.ScenarioName = "aligned",
    workers: options.Workers,
) -> None:
    """Play a grid of beliefs and seeds into a table and a map."""
    from collections import Counter

    from ..planners.driving.presets import load_scenario
    from ..tracks.writing import write_records
    from .figures.plots import figure
    from .shared.jobs import check_some_succeeded, run_jobs

    loaded = load_scenario(scenario)
    grid = dict(_axis(text, loaded.cars) for text in vary) if vary else PAPER_GRID
    if vary and len(grid) < len(vary):
        raise ValueError("--vary names one entry twice; list all its values in one")
    jobs = grid_jobs(loaded, grid, seeds, infer and infer.value)
    rows = table_of(jobs, run_jobs(play_cell, jobs, out, "Playing", *workers))
    write_records(out / "sweep.csv", rows)
    with figure(out / "map.png", size=(6.5, 5.5 if len(grid) > 1 else 2)) as drawing:
        drawing.legend(handles=draw_map(drawing.subplots(), rows, grid), loc="outside upper center", ncols=4)
    counts = Counter(row.get("outcome", "with an error") for row in rows)
    print(f"{len(rows)} runs: {', '.join(f'{count} {name}' for name, count in counts.most_common())}.")
    if unsolved := sum(row.get("failed_solves", 0) > 0 for row in rows):
        print(f"In {unsolved} of them a solve failed; see the table.")
    print(f"Wrote {out / 'sweep.csv'}\nWrote {out / 'map.png'}")
    check_some_succeeded(rows)
