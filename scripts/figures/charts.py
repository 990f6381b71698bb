"""The geometry of the report's charts, which its template draws as SVG."""

from typing import Any, NamedTuple

import numpy as np

from ...tracks.lane_changes import Interaction
from ...tracks.safety import along

COLOURS = {"changer": "#b86e00", "follower": "#0072b2", "leader": "#007a59"}
_LEFT, _RIGHT, _TOP, _BOTTOM = 40, 310, 22, 140  # a chart's frame, in its own units
_MOST_POINTS = 56  # in a line
_MOST_TICKS = 6
_BINS = 16
_NARROWEST_SPAN = 0.2  # of a histogram, in its own unit
_OUTLYING = 2.0  # percent at each end of a distribution, which its first and last bars take in

Lines = dict[str, tuple[np.ndarray, np.ndarray]]  # by role: times and values


def ticks_for(low: float, high: float) -> np.ndarray:
    size = 10 ** np.floor(np.log10((high - low) / 2))
    step = next(size * factor for factor in (1, 2, 5, 10) if (high - low) / (size * factor) <= _MOST_TICKS)
    return np.arange(np.ceil(low / step), high / step + 1e-9) * step + 0.0


def scaled(values: Any, span: Any, start: float, end: float) -> Any:
    return np.round(start + (end - start) * (values - span[0]) / (span[1] - span[0]), 1)


class Chart(NamedTuple):
    title: str
    lines: list[tuple[str, str]]  # colour and points
    levels: list[tuple[float, str]]
    ticks: list[tuple[float, str]]
    moments: dict[str, float]  # where each falls


def _chart(title: str, lines: Lines, span: Any, levels: Any, moments: dict[str, Any]) -> Chart:
    """`span` is the values at the top and at the bottom."""
    times, crossing = np.concatenate([time for time, _ in lines.values()]), moments["time"]
    period = times.min(), max(times.max(), times.min() + 1)
    drawn = []
    for role, (time, values) in lines.items():
        rows = np.flatnonzero(np.isfinite(values))
        rows = rows[:: len(rows) // _MOST_POINTS + 1]
        points = zip(scaled(time[rows], period, _LEFT, _RIGHT), scaled(values[rows], span, _TOP, _BOTTOM), strict=True)
        drawn.append((COLOURS[role], " ".join(f"{x:.0f},{y:g}" for x, y in points)))
    return Chart(
        title,
        drawn,
        [(scaled(level, span, _TOP, _BOTTOM), f"{level:.3g}") for level in levels],
        [
            (scaled(crossing + tick, period, _LEFT, _RIGHT), f"{tick:+g}" if tick else "0")
            for tick in ticks_for(period[0] - crossing, period[1] - crossing)
        ],
        {name: scaled(np.clip(time, *period), period, _LEFT, _RIGHT) for name, time in moments.items()},
    )


def _with_margin(title: str, lines: Lines, margin: float, moments: dict[str, Any]) -> Chart:
    values = np.concatenate([values for _, values in lines.values()])
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = values.min() - margin, values.max() + margin
    return _chart(title, lines, (high, low), ticks_for(low, high), moments)


def interaction_charts(interaction: Interaction, row: dict[str, Any]) -> list[Chart]:
    paths = interaction.paths
    edges = np.array(interaction.lane_edges)
    own = interaction.paths["changer"]
    names = ("time", "began", *("noticed", "noticed_low", "noticed_high") * bool(row.get("pinned_down")))
    moments = {name: row[name] for name in names if row.get(name) is not None and np.isfinite(row[name])}
    across = {role: (path.time, path.positions[:, 0]) for role, path in paths.items()}
    gaps = {
        role: (path.time, path.positions[:, 1] - np.interp(path.time, own.time, own.positions[:, 1], np.nan, np.nan))
        for role, path in paths.items()
    }
    speeds = {role: (path.time, along(path, path.time).speed) for role, path in paths.items()}
    lats = np.concatenate([values for _, values in across.values()])
    shown = edges[max(np.searchsorted(edges, lats.min()) - 1, 0) : np.searchsorted(edges, lats.max()) + 1]
    span = min(shown[0], lats.min()), max(shown[-1], lats.max())
    return [
        _chart("Across the road (m), with lane edges", across, span, shown, moments),
        _with_margin("Front ahead of the changer's (m)", gaps, 2.0, moments),
        _with_margin("Speed (m/s)", speeds, 0.5, moments),
    ]


class Histogram(NamedTuple):
    title: str
    total: int
    quantiles: list[float]  # 15%, 50% and 85%
    bars: list[tuple[float, float, float, int]]  # left, width, top, and how many
    ticks: list[tuple[float, str]]


def histogram(title: str, values: np.ndarray) -> Histogram:
    low, high = np.percentile(values, [_OUTLYING, 100 - _OUTLYING], method="nearest")
    span = (low, max(high, low + _NARROWEST_SPAN))
    counts, borders = np.histogram(np.clip(values, *span), _BINS, span)
    lefts, tops = scaled(borders[:-1], span, _LEFT, _RIGHT), scaled(counts, (counts.max(), 0), _TOP, _BOTTOM)
    bars = [
        (left, (_RIGHT - _LEFT) / _BINS - 1, top, count) for left, top, count in zip(lefts, tops, counts, strict=True)
    ]
    ticks = [(scaled(tick, span, _LEFT, _RIGHT), f"{tick:.3g}") for tick in ticks_for(*span)]
    return Histogram(title, len(values), np.percentile(values, [15, 50, 85]).tolist(), bars, ticks)
