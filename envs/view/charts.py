"""The lower part of the picture: each belief over time, against its estimate."""

import numpy as np

from .canvas import CAR_COLOURS, FAINT, INK, MARGIN, PANEL, SIZE, Canvas, blend
from .scene import SHOWN_STEPS, Scene

_TOP = 402
_SPACE = 10  # between charts
_LEFT, _RIGHT, _ABOVE, _BELOW = 34, 10, 30, 20  # of a chart's box, around its plot
_ROOMY = (200, 150)  # a chart this large has long titles, and every lane edge
_MOST_CHARTS, _MOST_IN_A_ROW = 10, 4


def _chart(canvas: Canvas, scene: Scene, holder: int, about: int, box: tuple[float, float, float, float]) -> None:
    """With `lat` downwards, as on the road."""
    x, y, width, height = box
    scenario = scene.scenario
    overlay = scene.overlay
    colour = CAR_COLOURS[holder]
    truth, (left, right) = scene.beliefs[:, holder, about], scenario.road.sides
    span = max(min(scenario.steps, SHOWN_STEPS), len(truth) - 1)
    start, end = x + _LEFT, x + width - _RIGHT

    def place(values: np.ndarray) -> np.ndarray:
        steps = np.arange(len(truth) - len(values), len(truth))
        across = (np.clip(values, left, right) - left) / (right - left)
        return np.column_stack([start + (end - start) * steps / span, y + _ABOVE + (height - _ABOVE - _BELOW) * across])

    canvas.box(PANEL, box, 6)
    for edge in scenario.road.lane_edges if height > _ROOMY[1] else scenario.road.sides:
        level = place(np.array([edge]))[0, 1]
        canvas.line(blend(FAINT, PANEL, 0.25), [(start, level), (end, level)])
        canvas.text(
            f"{edge:.3g} m" if len(f"{edge:.3g}") < 2 else f"{edge:.3g}", (start - 4, level), 10, FAINT, align=1
        )
    if overlay.intervals is not None:
        low, high = overlay.intervals[-len(truth) :, holder, about].T
        canvas.polygon(blend(colour, PANEL, 0.28), np.vstack([place(low), place(high)[::-1]]))
    canvas.dashes(INK, place(truth), 1.5, 5)
    shown = truth
    if overlay.estimates is not None:
        shown = overlay.estimates[-len(truth) :, holder, about]
        canvas.line(colour, place(shown), 2.5)
        canvas.dot(colour, place(shown)[-1], 4)

    is_wide = width > _ROOMY[0]
    names = [f"car {car}" if is_wide else str(car) for car in (holder, about)]
    wish = "you want" if scene.outsiders == (about,) else f"{names[1]} wants"
    title = wish if holder == about else f"{names[0]} thinks {wish}"
    canvas.text(title, (x + 10, y + 14), 13 if is_wide else 11, colour, bold=True)
    canvas.text(f"{shown[-1]:.2f} m", (end, y + 14), 13 if is_wide else 11, align=1)
    first = scene.step + 1 - len(truth)
    for step, at, align in ((first, start, 0.0), (first + span, end, 1.0)):
        canvas.text(f"{step * scenario.dt:.0f} s", (at, y + height - 9), 10, FAINT, align=align)


def _entries(scene: Scene) -> list[tuple[int, int]]:
    """(holder, about) for each chart."""
    cars, merging = range(scene.scenario.cars), scene.scenario.merging_car
    planners = [car for car in cars if car not in scene.outsiders]
    if np.isfinite(scene.lane_end):
        return [(car, merging) for car in planners]
    entries = [(car, about) for car in planners for about in sorted(cars, key=lambda other: other != car)]
    if len(entries) > _MOST_CHARTS:
        entries = [(car, about) for car, about in entries if about in (car, merging)][:_MOST_CHARTS]
    return entries or [(car, car) for car in cars]


def draw_charts(canvas: Canvas, scene: Scene) -> None:
    entries = _entries(scene)
    rows = 1 if len(entries) <= _MOST_IN_A_ROW else 2
    columns = -(-len(entries) // rows)
    width, height = (SIZE[0] - 2 * MARGIN + _SPACE) / columns, (SIZE[1] - _TOP - 4) / rows
    for index, (holder, about) in enumerate(entries):
        row, column = divmod(index, columns)
        box = MARGIN + column * width, _TOP + row * height, width - _SPACE, height - _SPACE
        _chart(canvas, scene, holder, about, box)
