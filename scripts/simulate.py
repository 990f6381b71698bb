"""`level2 simulate`."""

import json
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from .shared import options


def run(
    scenario: options.ScenarioName = "aligned",
    out: Annotated[
        Path | None, Option("--out", "-o", help="The CSV file. Default: standard output.", metavar="FILE")
    ] = None,
    beliefs: Annotated[
        str | None, Option(help="Row i is what car i thinks each wants, as in '[[1,3],[3,1]]'.", metavar="ROWS")
    ] = None,
    steps: Annotated[int | None, Option(help="Default: the scenario's.")] = None,
    noise: Annotated[float | None, Option(help="Metres. Default: the scenario's.")] = None,
    seed: options.Seed = 0,
    drivers: Annotated[
        str, Option(help="exact, individual, or who solve no game: reactive, rule-based, optimising.", metavar="KIND")
    ] = "exact",
) -> None:
    """Play an episode and write its noisy tracks as CSV."""
    from ..games.progress import progress
    from ..games.status import Status
    from ..planners.driving.presets import load_scenario
    from ..planners.driving.simulation import simulate
    from ..tracks.tracks import Tracks
    from ..tracks.writing import check_writable, track_table, write_rows, write_tracks

    try:
        given = {"beliefs": beliefs and json.loads(beliefs), "steps": steps, "noise": noise}
    except json.JSONDecodeError:
        raise ValueError(f"--beliefs takes rows such as '[[1,3],[3,1]]', not {beliefs!r}") from None
    loaded = load_scenario(scenario).replace(**{name: value for name, value in given.items() if value is not None})
    out = None if str(out) == "-" else out
    if out:
        check_writable(out)
    with progress("Simulating"):
        episode = simulate(loaded, seed=seed, drivers=drivers)  # type: ignore[arg-type]
    tracks = Tracks.from_positions(episode.observations.round(6), loaded.dt)
    if out:
        write_tracks(tracks, out)
    else:
        write_rows(sys.stdout, *track_table(tracks))
    when = f" at step {episode.merge_step}" if episode.outcome == "merged" else ""
    notes = [f"Outcome: {episode.outcome}{when}."]
    for status in (Status.RELAXED, Status.FAILED):
        if count := (episode.status[:: loaded.replan_every] == status).sum():
            notes.append(f"Solves {status}: {count}.")
    if out:
        notes.append(f"Wrote {out}")
    print(*notes, file=sys.stderr)
