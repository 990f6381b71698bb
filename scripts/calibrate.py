"""`level2 calibrate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options
from .terminal import progress

_MOST_TOGETHER = 4
_MOST_RECORDINGS = 2000


def run(
    files: Annotated[
        list[Path],
        Argument(help="Track files. Of one with over 4 vehicles, the lane changes are used.", show_default=False),
    ],
    out: Annotated[Path, Option("--out", "-o", help="The scenario file to write.", metavar="FILE")] = Path(
        "highway.toml"
    ),
    lane_edges: options.LaneEdges = None,
    columns: options.Columns = None,
    units: options.Units = None,
) -> None:
    """Fit the highway scenario's weights and noise to your recordings."""
    from ..observers.calibration import AHEAD, calibrate
    from ..tracks.interactions import find_interactions
    from ..tracks.writing import check_writable, replacing

    check_writable(out)
    if any(out.resolve() == file.resolve() for file in files):
        raise ValueError(f"--out would overwrite the recording {out}")
    groups, road = [], None
    with progress("Reading") as report:
        for done, file in enumerate(files, 1):
            for tracks in options.read(file, columns, units, lane_edges).roads().values():
                road = road or options.road_of("highway", tracks.lane_edges, tracks)
                if len(tracks.vehicles) > _MOST_TOGETHER:
                    groups += [found.tracks for found in find_interactions(tracks) if found.tracks]
                elif len(tracks.vehicles) > 1:
                    groups.append(tracks)
            report(done, len(files))
    if not groups or road is None:
        raise ValueError("these files hold no group of 2 to 4 vehicles, and no lane change with a neighbour")
    groups = groups[:: -(-len(groups) // _MOST_RECORDINGS)]
    with progress("Calibrating") as report:
        fitted, before, after = calibrate([group.on_grid(road.dt)[1] for group in groups], road, report)
    with replacing(out) as draft:
        draft.write_text(fitted.to_toml())
    print(
        f"Over {after.forecasts:,} forecasts on these same tracks, the error {AHEAD:g} s ahead went from "
        f"{before.forecast_error:.2f} to {after.forecast_error:.2f} m, and the misfit from {before.misfit:.2f} to "
        f"{after.misfit:.2f}.\nWrote {out}, with the first file's lanes; give it to --scenario."
    )
