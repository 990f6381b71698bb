"""`level2 calibrate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..games.progress import progress
from .shared import options

_MOST_TOGETHER = 4


def run(
    files: Annotated[
        list[Path],
        Argument(help="Track files. Of one with over 4 vehicles, the lane changes are used.", show_default=False),
    ],
    *,
    out: Annotated[Path, Option("--out", "-o", help="The scenario file to write.", metavar="FILE")] = Path(
        "highway.toml"
    ),
    reading: options.Reading,
) -> None:
    """Fit the highway scenario's weights, noise, spread of styles and rate of lane changes to your recordings."""
    from ..observers.highway.calibration import AHEAD, Recording, calibrate
    from ..tracks.lane_changes import interactions_on, lane_change_rate
    from ..tracks.plausibility import as_traffic
    from ..tracks.road import checked_roads
    from ..tracks.writing import check_writable, replacing

    check_writable(out)
    if any(out.resolve() == file.resolve() for file in files):
        raise ValueError(f"--out would overwrite the recording {out}")
    groups, roads = [], []
    with progress("Reading") as report:
        for done, file in enumerate(files, 1):
            for tracks in as_traffic(reading.tracks(file)).roads().values():
                (road,) = checked_roads(tracks)
                roads.append(road)
                if len(tracks.vehicles) > _MOST_TOGETHER:
                    groups += [(each.tracks(), road.edges) for each in interactions_on([road]) if len(each.paths) > 1]
                elif len(tracks.vehicles) > 1:
                    groups.append((tracks, road.edges))
            report(done, len(files))
    if not groups:
        raise ValueError("these files hold no group of 2 to 4 vehicles, and no lane change with a neighbour")
    start = options.scenario_of("highway", groups[0][1])
    rate = min(lane_change_rate(roads, start.inference.lane_change_rate), 1.0)
    start = start.replace(inference={"lane_change_rate": float(f"{rate:.3g}")})
    recordings = [Recording(tracks.on_grid(start.dt)[1], edges) for tracks, edges in groups]
    with progress("Calibrating") as report:
        fitted, before, after = calibrate(recordings, start, report)
    with replacing(out) as draft:
        draft.write_text(fitted.to_toml())
    print(
        f"Over {after.forecasts:,} forecasts on these same tracks, the error {AHEAD:g} s ahead went from "
        f"{before.forecast_error:.2f} to {after.forecast_error:.2f} m, and the misfit from {before.misfit:.2f} to "
        f"{after.misfit:.2f}.\nWrote {out}, with the first file's lanes; give it to --scenario."
    )
