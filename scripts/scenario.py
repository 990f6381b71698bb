"""`level2 scenario`."""

from typing import Annotated

from typer import Argument

from .shared import options


def run(
    name: Annotated[
        str, Argument(help="aligned, deadlock, misread, late-merge, highway, or a TOML file to check.")
    ] = "aligned",
    lane_edges: options.LaneEdges = None,
) -> None:
    """Print a scenario with every setting, as a TOML file to edit."""
    print(options.scenario_of(name, options.edges_of(lane_edges)).to_toml(), end="")
