"""`level2 forecast`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..games.progress import progress
from .shared import options
from .shared.terminal import print_json


def run(
    file: Annotated[Path, Argument(help="A track file.", show_default=False)],
    *,
    seconds: Annotated[float, Option(help="How far past the last sample.")] = 3.0,
    level: options.Level = 2,
    method: options.Method = "posterior",
    scenario: options.ScenarioOfTracks = None,
    as_json: options.AsJson = False,
    plot: options.Plot = None,
    noise: options.Noise = None,
    part: options.Part,
    reading: options.Reading,
    drivers: options.Drivers = options.DriversName.auto,
) -> None:
    """Roll the inferred drivers forward, with bands and chances."""
    tracks, loaded = part.of(reading.tracks(file), scenario)
    import numpy as np

    from ..observers.inference import forecast, infer
    from ..observers.observer import Observer
    from .figures.plots import Observed, check_figure, draw_forecast

    steps = Observer(loaded, drivers="exact").forecast_steps(seconds)
    if plot:
        check_figure(plot)
    with progress("Inferring") as report:
        result = infer(
            tracks,
            level,
            options.method_of(method),
            loaded,
            noise=options.noise_of(noise),
            progress=report,
            drivers=drivers.value,
        )
    with progress("Forecasting"):
        ahead = forecast(result, seconds, full_output=True)
    times = result.times[-1] + loaded.dt * np.arange(1, steps + 1)
    chances = {"merge": ahead.merge, "deadlock": ahead.deadlock, "buffer_violation": ahead.buffer_violation}
    if as_json:
        record = {"version": 1, "vehicles": result.vehicles, "times": times, "positions": ahead.positions}
        print_json(
            record | {"interval": ahead.interval, **chances, "explained": result.explained, "status": str(ahead.status)}
        )
    else:
        print(f"At {times[-1]:.1f} s, with 90% bands:")
        for name, position, band in zip(result.vehicles, ahead.positions[-1], ahead.interval[-1], strict=True):
            axes = (
                f"{axis} {at:.2f} m ({low:.2f} to {high:.2f})"
                for axis, at, (low, high) in zip(("lat", "lon"), position, band, strict=True)
            )
            print(f"  vehicle {name}: {', '.join(axes)}")
        if ahead.merge is not None:
            odds = (f"{name.replace('_', ' ')} {chance:.0%}" for name, chance in chances.items())
            print(f"Chance of a {', of a '.join(odds)}.")
        if loaded.wants == "lane":
            print("A lane change that shows no sign yet mostly falls outside these bands.")
        if not result.explained:
            print(result.verdict())
        if ahead.status:
            print(f"Some solves in this forecast ended {ahead.status}.")
    if plot:
        draw_forecast(plot, Observed(loaded, result.vehicles, result.times, result.observations), times, ahead)
