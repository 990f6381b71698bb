"""The lower part of the picture: each belief over time, against its estimate."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .canvas import BACKGROUND, FAINT, INK, MARGIN, PANEL, SIZE, Canvas, Colour, blend, player_colour
from .scene import SHOWN_STEPS, Overlay

_LEGEND_Y, _TOP = 380, 402
_SPACE = 10  # between charts
_LEFT, _RIGHT, _ABOVE, _BELOW = 34, 10, 30, 20  # of a chart's box, around its plot
_ROOMY = (200, 150)  # a chart this large has long titles, and every lane edge
MOST_CHARTS, _MOST_IN_A_ROW = 10, 4


class LiveChart(NamedTuple):
    """Of one belief. Histories end at the present step."""

    title: Callable[[bool], str]  # given whether there is room for a long one
    colour: Colour
    truth: np.ndarray
    estimates: np.ndarray | None
    intervals: np.ndarray | None
    marks: Sequence[float]  # from the top down; the first and the last are the ends
    unit: str


class Timeline(NamedTuple):
    step: int
    steps: int  # in the episode
    dt: float


def chart_of(entry: tuple[int, ...], beliefs: np.ndarray, overlay: Overlay, **looks: Any) -> LiveChart:
    index: Any = (slice(-len(beliefs), None), *entry)
    estimates, intervals = (None if each is None else each[index] for each in (overlay.estimates, overlay.intervals))
    return LiveChart(looks.pop("title"), player_colour(entry[0]), beliefs[index], estimates, intervals, **looks)


def _draw_chart(canvas: Canvas, chart: LiveChart, timeline: Timeline, box: tuple[float, float, float, float]) -> None:
    x, y, width, height = box
    colour, truth, (top, *_, bottom) = chart.colour, chart.truth, chart.marks
    span = max(min(timeline.steps, SHOWN_STEPS), len(truth) - 1)
    start, end = x + _LEFT, x + width - _RIGHT

    def place(values: np.ndarray) -> np.ndarray:
        steps = np.arange(len(truth) - len(values), len(truth))
        down = np.clip((values - top) / (bottom - top), 0, 1)
        return np.column_stack([start + (end - start) * steps / span, y + _ABOVE + (height - _ABOVE - _BELOW) * down])

    canvas.box(PANEL, box, 6)
    for mark in chart.marks if height > _ROOMY[1] else (top, bottom):
        level, number = place(np.array([mark]))[0, 1], f"{mark:.3g}"
        canvas.line(blend(FAINT, PANEL, 0.25), [(start, level), (end, level)])
        canvas.text(number + chart.unit * (len(number) < 2), (start - 4, level), 10, FAINT, align=1)
    if chart.intervals is not None:
        low, high = chart.intervals.T
        canvas.polygon(blend(colour, PANEL, 0.28), np.vstack([place(low), place(high)[::-1]]))
    canvas.dashes(INK, place(truth), 1.5, 5)
    shown = truth if chart.estimates is None else chart.estimates
    if chart.estimates is not None:
        canvas.line(colour, place(shown), 2.5)
        canvas.dot(colour, place(shown)[-1], 4)

    is_wide = width > _ROOMY[0]
    canvas.text(chart.title(is_wide), (x + 10, y + 14), 13 if is_wide else 11, colour, bold=True)
    canvas.text(f"{shown[-1]:.2f}{chart.unit}", (end, y + 14), 13 if is_wide else 11, align=1)
    first = timeline.step + 1 - len(truth)
    for step, at, align in ((first, start, 0.0), (first + span, end, 1.0)):
        canvas.text(f"{step * timeline.dt:.0f} s", (at, y + height - 9), 10, FAINT, align=align)


def draw_charts(canvas: Canvas, charts: Sequence[LiveChart], timeline: Timeline) -> None:
    rows = 1 if len(charts) <= _MOST_IN_A_ROW else 2
    columns = max(-(-len(charts) // rows), 1)
    width, height = (SIZE[0] - 2 * MARGIN + _SPACE) / columns, (SIZE[1] - _TOP - 4) / rows
    for index, chart in enumerate(charts):
        row, column = divmod(index, columns)
        box = MARGIN + column * width, _TOP + row * height, width - _SPACE, height - _SPACE
        _draw_chart(canvas, chart, timeline, box)


def draw_legend(canvas: Canvas, entries: Sequence[tuple[str, Colour, str]]) -> None:
    """Each entry is a style of stroke, its colour and its meaning."""
    x: float = MARGIN
    for style, colour, words in entries:
        stroke = np.array([(x, _LEGEND_Y), (x + 13, _LEGEND_Y), (x + 26, _LEGEND_Y)])
        if style == "band":
            canvas.box(blend(colour, BACKGROUND, 0.35), (x, _LEGEND_Y - 6, 26, 12))
        if style == "dots":
            for point in stroke:
                canvas.dot(colour, point, 2.5)
        elif style == "dashes":
            canvas.dashes(colour, stroke, 2, 5)
        else:
            canvas.line(colour, stroke, 1 if style == "thin" else 2.5)
        x += 34 + canvas.text(words, (x + 34, _LEGEND_Y), 13, FAINT) + 26
