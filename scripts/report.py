"""The scan's report: one HTML file that loads nothing and runs nothing."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ..tracks.writing import replacing

MOST_CARDS = 500
_COLOURS = {"changer": "#b86e00", "follower": "#0072b2", "leader": "#007a59"}
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 410, 12, 160  # a chart's frame, in its own units


def _ticks(low: float, high: float) -> np.ndarray:
    size = 10 ** np.floor(np.log10((high - low) / 2))
    step = next(size * factor for factor in (1, 2, 5, 10) if (high - low) / (size * factor) <= 6)
    return np.arange(np.ceil(low / step), high / step + 1e-9) * step + 0.0


def _chart(
    title: str, lines: dict[str, tuple[np.ndarray, np.ndarray]], span: Any, levels: Any, crossing: float
) -> dict[str, Any]:
    """`span` is the values at the top and at the bottom."""
    times = np.concatenate([time for time, _ in lines.values()])

    def x(time: Any) -> Any:
        return np.round(_LEFT + (_RIGHT - _LEFT) * (time - times.min()) / max(np.ptp(times), 1e-9), 1)

    def y(value: Any) -> Any:
        return np.round(_TOP + (_BOTTOM - _TOP) * (value - span[0]) / (span[1] - span[0]), 1)

    return {
        "title": title,
        "lines": [
            (_COLOURS[role], " ".join(f"{a},{b}" for a, b in zip(x(t), y(v), strict=True)))
            for role, (t, v) in lines.items()
        ],
        "levels": [(y(level), f"{level:.3g}") for level in levels],
        "ticks": [
            (x(crossing + tick), f"{tick:+g}" if tick else "0")
            for tick in _ticks(times.min() - crossing, times.max() - crossing + 1e-6)
        ],
        "crossing": x(crossing),
    }


def _charts(row: dict[str, Any]) -> list[dict[str, Any]]:
    tracks = {role: row["tracks"].of(row[role]) for role in _COLOURS if row[role] is not None}
    tracks = {role: rows[np.isfinite(rows.lat + rows.lon)] for role, rows in tracks.items()}
    own, edges = tracks["changer"], np.array(row["lane_edges"])
    across = {role: (rows.time, rows.lat) for role, rows in tracks.items()}
    along = {role: (rows.time, rows.lon - np.interp(rows.time, own.time, own.lon)) for role, rows in tracks.items()}
    lats, gaps = (np.concatenate([values for _, values in lines.values()]) for lines in (across, along))
    shown = edges[max(np.searchsorted(edges, lats.min()) - 1, 0) : np.searchsorted(edges, lats.max()) + 1]
    return [
        _chart(
            "Across the road (m); lines are lane edges",
            across,
            (min(shown[0], lats.min()), max(shown[-1], lats.max())),
            shown,
            row["time"],
        ),
        _chart(
            "Ahead of the changer (m)",
            along,
            (gaps.max() + 2, gaps.min() - 2),
            _ticks(gaps.min() - 2, gaps.max() + 2),
            row["time"],
        ),
    ]


def write_report(path: Path, source: str, vehicles: int, rows: list[dict[str, Any]], estimated_lanes: bool) -> None:
    """`rows` are the scan's, in order of rank."""
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(
        files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    )
    ranked = [row for row in rows if row["rank"]]
    beliefs = [known for row in ranked for (i, j), known in np.ndenumerate(row["identified"]) if i != j]
    page = template.render(
        source=source,
        vehicles=vehicles,
        rows=rows,
        ranked=ranked,
        cards=[row | {"charts": _charts(row)} for row in ranked[:MOST_CARDS]],
        beliefs=beliefs,
        colours=_COLOURS,
        estimated_lanes=estimated_lanes,
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
