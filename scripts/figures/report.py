"""The scan's report: one HTML file that loads nothing, and runs only its own script for the table."""

import base64
import hashlib
from collections import Counter
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ...tracks.lane_changes import CheckedRoad, Interaction, fault_warnings
from ...tracks.tracks import Tracks
from ...tracks.writing import replacing
from .charts import COLOURS, Histogram, histogram, interaction_charts

MOST_ROWS = 5000  # of the table, each with its charts
_OPEN_CARDS = 20  # the rest open from the table
_MOST_ROADS = 12
_LONGEST_TTC = 30.0  # s; longer ones say nothing of safety
_DISTRIBUTIONS = {
    "duration": "Duration (s)",
    "speed": "Changer's speed (m/s)",
    "lag_gap": "Lag gap (m)",
    "lead_gap": "Lead gap (m)",
    "lag_headway": "Follower's time headway (s)",
    "ttc": f"Least time to collision, where under {_LONGEST_TTC:g} s",
    "drac": "Deceleration needed to avoid a crash (m/s²)",
    "lag_pet": "Post-encroachment time of the follower (s)",
    "delay": "Noticed, from the crossing (s), where pinned down",
}


def warnings_about(roads: list[CheckedRoad], interactions: list[Interaction]) -> list[str]:
    warnings = []
    if any(road.edges_estimated for road in roads):
        warnings.append("The lane edges were estimated from where vehicles drove; give --lane-edges if you know them.")
    warnings += fault_warnings(roads)
    if cut_off := sum(np.isnan(each.change.duration) for each in interactions):
        warnings.append(f"Cut off by a track's start or end, so without a duration: {cut_off} of the lane changes.")
    return warnings


def _number(value: Any, digits: int = 1) -> str:
    return "" if value is None or isinstance(value, jinja2.Undefined) or np.isnan(value) else f"{value:z.{digits}f}"


def _with_derived(row: dict[str, Any]) -> dict[str, Any]:
    ttc, noticed = np.fmin(row["lag_ttc"], row["lead_ttc"]), row.get("noticed")
    return row | {
        "ttc": ttc if ttc < _LONGEST_TTC else np.nan,
        "drac": np.fmax(row["lag_drac"], row["lead_drac"]),
        "delay": noticed - row["time"] if noticed is not None and row.get("pinned_down") else np.nan,
        "reading": "failed" if "error" in row else row.get("reading", ""),
    }


def _distributions(rows: list[dict[str, Any]]) -> list[Histogram]:
    columns = {
        title: np.array([row[name] for row in rows if not row["abandoned"]]) for name, title in _DISTRIBUTIONS.items()
    }
    return [
        histogram(title, values[np.isfinite(values)]) for title, values in columns.items() if np.isfinite(values).any()
    ]


def write_report(
    path: Path,
    source: str,
    tracks: Tracks,
    roads: list[CheckedRoad],
    rows: list[dict[str, Any]],
    warnings: list[str],
    vehicle_length: float,
) -> None:
    """`rows` are the scan's, in order."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["number"] = _number
    template, script = (
        files(__package__).joinpath(name).read_text(encoding="utf-8") for name in ("report.html", "report.js")
    )
    rows = [_with_derived(row) for row in rows]
    page = environment.from_string(template).render(
        source=source,
        tracks=tracks,
        period=(tracks.rows.time.min(), tracks.rows.time.max()),
        rate=1 / tracks.sample_interval,
        known_lengths=int(np.isfinite(tracks.lengths).sum()),
        vehicle_length=vehicle_length,
        roads=roads,
        most_roads=_MOST_ROADS,
        warnings=warnings,
        rows=rows,
        shown=[row | {"charts": interaction_charts(row["interaction"], row)} for row in rows[:MOST_ROWS]],
        open_cards=_OPEN_CARDS,
        readings=Counter(row["reading"] for row in rows if row["reading"]),
        about_noticing=not any("summary" in row for row in rows),  # Only the posterior observer writes one.
        distributions=_distributions(rows),
        colours=COLOURS,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace", newline="\n")
