"""`level2 reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ..games.progress import progress


def run(out: Annotated[Path, Option(help="The folder to write to.", metavar="DIR")] = Path("out/paper")) -> None:
    """Redo the paper's figures and propositions, as PNG and PDF with the numbers as CSV."""
    from .paper import lanes, lq

    out.mkdir(parents=True, exist_ok=True)
    parts = {
        "Figure 1, the late merge": lanes.figure1,
        "Figure 2, the LQ game": lq.figure2,
        "Figure 3, the grid of beliefs": lanes.figure3,
        "Figure 4, online estimates": lanes.figure4,
        "Proposition 1, non-convexity": lq.proposition1,
        "Proposition 2, the bounds": lq.proposition2,
    }
    for count, (label, make) in enumerate(parts.items(), 1):
        with progress(f"{count}/{len(parts)} {label}") as report:
            finding = make(out, report)
        print(f"{label}: {finding}", flush=True)
    print(f"Wrote {out.resolve()}")
