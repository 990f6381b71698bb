"""`level2 infer`."""

from __future__ import annotations

import sys
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..games.progress import progress
from .shared import options
from .shared.terminal import print_json, record_of

if TYPE_CHECKING:
    from ..observers.estimate import Estimate
    from ..planners.driving.scenario import Scenario
    from ..tracks.stream import Stream

_FILES = "A track file, or - to stream standard input. Several files, or one with a trial column, are an experiment."
_CHECKED = 50  # of a stream's latest steps
_OPENING = 5  # steps that must pass as road traffic, before the first estimate


def run(
    files: Annotated[list[Path], Argument(help=_FILES, metavar="FILE...", show_default=False)],
    *,
    level: options.Level = 2,
    method: options.Method = "posterior",
    scenario: options.ScenarioOfTracks = None,
    as_json: options.AsJson = False,
    plot: options.Plot = None,
    noise: options.Noise = None,
    window: Annotated[int, Option(help="Steps in the observer's window.")] = 15,
    offline: Annotated[
        bool, Option("--offline", help="Fit the whole recording at once; JSON gains smoothed states.")
    ] = False,
    part: options.Part,
    reading: options.Reading,
    drivers: options.Drivers = options.DriversName.auto,
    experiment: options.Experiment,
) -> None:
    """Say who wants what, and who believes what."""
    settings: dict[str, Any] = {
        "level": level,
        "method": options.method_of(method),
        "window": window,
        "drivers": drivers.value,
        "noise": options.noise_of(noise),
    }
    if plot:
        from .figures.plots import check_figure

        check_figure(plot)
    if Path("-") in files:
        if len(files) > 1 or experiment != options.Experiment():
            raise ValueError("a stream is one recording; experiments and --reference need files")
        from ..tracks.formats.files import blamed_on
        from ..tracks.formats.layouts import wanted
        from ..tracks.stream import Stream

        if offline or part.start is not None or part.end is not None or reading.map or reading.area:
            raise ValueError("--map, --area, --offline, --start and --end need a file, not a stream")
        loaded = options.scenario_of(scenario, options.edges_of(reading.lane_edges))
        mapping = wanted(**reading.settings())
        with blamed_on("standard input"):
            _follow(Stream(sys.stdin.buffer, mapping, loaded.dt, part.ids), loaded, settings, as_json, plot)
        return
    from ..observers.inference import infer
    from .infer_experiment import controls_in, report_experiment, trials_in

    trials, loaded = trials_in(files, reading, part, experiment, scenario)
    settings |= {"scenario": loaded, "offline": offline}
    if len(trials) > 1:
        report_experiment(trials, settings, experiment, controls_in(reading, part, experiment, settings), as_json, plot)
        return
    if experiment.out or (experiment.lasting and not experiment.reference):
        raise ValueError("--out and --lasting need several trials: several files, or one with a trial column")
    reference = controls_in(reading, part, experiment, settings)
    with progress("Inferring") as report:
        result = infer(next(iter(trials.values())), progress=report, reference=reference, **settings)
    if as_json:
        print_json(
            record_of(result, result.vehicles, result.times[0]) | {"summary": result.summary(), "states": result.states}
        )
    else:
        print(result.summary())
    if plot:
        from .figures.plots import Observed, draw_inference

        recording = Observed(loaded, result.vehicles, result.times, result.observations)
        draw_inference(plot, recording, result.history, result.interval_history, result)


def _line(time: float, found: Estimate, vehicles: tuple[str, ...]) -> str:
    parts = []
    for car, (name, row) in enumerate(zip(vehicles, found.estimate, strict=True)):
        beliefs = [f"{vehicles[other]} wants {row[other]:.2f}" for other in range(len(row)) if other != car]
        thoughts = f", thinks {' and '.join(beliefs)}" if found.level == 2 else ""
        parts.append(f"{name} wants {row[car]:.2f}{thoughts}")
    trouble = f"  (a solve {found.status})" if found.status else ""
    return f"{time:6.1f} s  {' | '.join(parts)}{trouble}"


def _follow(stream: Stream, scenario: Scenario, settings: dict[str, Any], as_json: bool, plot: Path | None) -> None:
    import numpy as np

    from ..observers.driving.estimate import DrivingEstimate
    from ..observers.driving.plausibility import check_direction, check_on_road
    from ..observers.observer import Observer
    from ..planners.errors import InferenceError
    from ..tracks.plausibility import as_traffic
    from ..tracks.tracks import Tracks

    observer, first = None, 0.0
    kept: deque[tuple[Any, ...]] = deque(maxlen=None if plot else 0)
    latest: deque[np.ndarray] = deque(maxlen=_CHECKED)
    for vehicles, time, positions in stream:
        if observer is None:
            observer, first = Observer(scenario, cars=len(vehicles), **settings), time
            state = observer.init()
        recent = np.array([*latest, positions])
        latest.append(positions)
        if scenario.wants == "lane" and len(recent) == _OPENING:
            opening = Tracks.from_positions(recent, scenario.dt, vehicles).described(**stream.source._asdict())
            if as_traffic(opening, scenario.road.lane_edges).source.mirrored:
                raise InferenceError("lon falls along the road; add --units lon=-1, or give the file's path")
        check_on_road(scenario, vehicles, recent)
        check_direction(scenario, vehicles, recent)
        state, found = observer.update(state, positions)
        kept.append((time, positions, found.estimate, found.interval))
        if found.has_fit and as_json:
            print_json({"time": time} | record_of(found, vehicles, first))
        elif found.has_fit:
            print(_line(time, found, vehicles), flush=True)
    if observer is None or not found.has_fit:
        raise InferenceError(f"the stream ended before the {settings['method']} method had enough samples for a fit")
    streamed, found = DrivingEstimate.of(found), DrivingEstimate.of(observer.conclude(state)[1])
    if as_json and (found.lane_changes, found.withheld) != (streamed.lane_changes, streamed.withheld):
        print_json({"time": time} | record_of(found, vehicles, first))
    if not as_json:
        print(observer.subject.describe(found, vehicles, first))
    if plot:
        from .figures.plots import Observed, draw_inference

        times, seen, history, intervals = map(np.array, zip(*kept, strict=True))
        draw_inference(
            plot,
            Observed(scenario, vehicles, times, seen),
            history,
            None if found.interval is None else intervals,
            found,
        )
