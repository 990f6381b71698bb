"""`level2 train`."""

import shutil
from pathlib import Path
from typing import Annotated

from typer import Option

from .shared import options


def run(
    *,
    scenario: Annotated[
        str | None, Option(help="A preset or a TOML file. Default: the paper's road.", metavar="NAME|FILE")
    ] = None,
    model: Annotated[
        str | None,
        Option(help="Your own Model, or a function that makes it, as in game.py:model.", metavar="FILE:NAME"),
    ] = None,
    simulator: Annotated[
        list[str] | None, Option(help="Your own agents, as in game.py:agents. Repeat it for more.", metavar="FILE:NAME")
    ] = None,
    steps: Annotated[int | None, Option(help="In an episode. Default: the scenario's.")] = None,
    episodes: Annotated[int, Option(help="How many are simulated.")] = 40_000,
    updates: Annotated[int, Option(help="How many batches are fitted.")] = 4000,
    seed: Annotated[int, Option(min=0, help="Of everything that is drawn.")] = 0,
    out: Annotated[Path, Option("--out", "-o", help="The network's file.", metavar="FILE")] = Path(
        "network.safetensors"
    ),
) -> None:
    """Train an observer on simulations. After Ctrl-C, the same command resumes."""
    from ..observers.training import train
    from ..tracks.writing import check_writable

    check_writable(out)
    subject = options.subject_named(scenario, model)
    simulators = [options.defined_in_a_file(name, "--simulator") for name in simulator or ()]
    parts = out.with_name(f"{out.name}.unfinished")
    try:
        network = train(
            subject, steps, seed, episodes=episodes, updates=updates, simulators=simulators, checkpoint=parts
        )
    except KeyboardInterrupt:
        raise SystemExit(f"level2: stopped; the same command resumes from {parts}") from None
    network.save(out)
    shutil.rmtree(parts)
    print(f"Wrote {out}")
