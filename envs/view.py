"""The picture of an episode: the road above, and beliefs against their estimates below."""

import numpy as np

from ..games.status import Status
from ..planners.outcome import OUTCOMES
from .canvas import (
    ASPHALT,
    BACKGROUND,
    CAR_COLOURS,
    FAINT,
    GOOD,
    INK,
    PANEL,
    SIZE,
    WARNING,
    Canvas,
    Colour,
    Scene,
    blend,
    pygame,
)

_MARGIN = 20
_ROAD = (0, 52, SIZE[0], 310)
_LEGEND_Y, _CHARTS_TOP = 380, 402
_TRAIL = 30  # steps
_OUTLINE = np.array([(-1, -0.75), (-0.9, -1), (0.7, -1), (0.93, -0.75), (1, -0.35)])
_BODY = np.vstack([_OUTLINE, _OUTLINE[::-1] * (1, -1)]) / 2
_WINDSCREEN = np.array([(0.05, -0.36), (0.24, -0.42), (0.29, 0), (0.24, 0.42), (0.05, 0.36)])


class _Camera:
    """Follows the cars. `lon` runs to the right and `lat` downwards, at one scale."""

    def __init__(self, scene: Scene) -> None:
        scenario, cars = scene.scenario, scene.state.cars
        (left, right), (_, top, width, height) = scenario.road.sides, _ROAD
        ahead = np.mean(scenario.desired_speed) * scenario.horizon * scenario.dt
        length = np.ptp(cars[:, 1]) + 1.5 * ahead + 3 * scenario.car_size[1]
        self.scale = min((height - 44) / (right - left), width / length)
        self.centre = np.array([(left + right) / 2, (cars[:, 1].min() + cars[:, 1].max() + ahead) / 2])
        self.middle = np.array([width / 2, top + height / 2 - 8])
        self.lon_range = self.centre[1] + np.array([-1, 1]) * width / 2 / self.scale

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return self.middle + self.scale * (np.asarray(states)[..., :2] - self.centre)[..., ::-1]

    def shape(self, outline: np.ndarray, state: np.ndarray, size: tuple[float, float]) -> np.ndarray:
        # A point mass may slide sideways; only a hint of that is drawn as heading.
        angle = 0.4 * np.arctan2(state[2], abs(state[3]) + 0.5)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        return self(state) + self.scale * (outline * size[::-1]) @ turn


def _road(canvas: Canvas, scene: Scene, camera: _Camera) -> None:
    road, length = scene.scenario.road, scene.scenario.car_size[1]
    (left, right), (start, end) = road.sides, (camera.lon_range[0], min(camera.lon_range[1], road.ends[1]))
    canvas.polygon(ASPHALT, camera(np.array([(left, start), (left, end), (right, end), (right, start)])))
    for edge in road.sides:
        canvas.line(blend(INK, ASPHALT, 0.8), camera(np.array([(edge, start), (edge, end)])), 2)
    period = length * 2 ** np.ceil(np.log2(max((end - start) / length / 40, 1)))
    for edge in road.lane_edges[1:-1]:
        for lon in np.arange(start // period, end / period) * period:
            canvas.line(blend(INK, ASPHALT, 0.5), camera(np.array([(edge, lon), (edge, lon + period / 2)])), 2)
    tick = 5 * 10 ** np.floor(np.log10(np.ptp(camera.lon_range) / 12))
    for lon in np.arange(np.ceil(start / tick), end / tick) * tick:
        canvas.text(f"{lon + 0:g} m", camera(np.array([right, lon])) + np.array([0, 13]), 12, FAINT, align=0.5)


def _cars(canvas: Canvas, scene: Scene, camera: _Camera) -> None:
    cars, plans, size = scene.state.cars, scene.report.plans, scene.scenario.car_size
    everyone, age = range(len(cars)), int(scene.state.step) % scene.scenario.replan_every
    planners = [car for car in everyone if car not in scene.outsiders]
    for car in everyone:
        for draw in scene.overlay.get("forecast", ()):
            canvas.line(blend(INK, ASPHALT, 0.35), camera(draw[:, car]))
        for count, sight in enumerate(scene.sights[-_TRAIL:, car][::-1]):
            canvas.dot(blend(CAR_COLOURS[car], ASPHALT, 0.9 - 0.75 * count / _TRAIL), camera(sight), 2.5)
    for car in planners:
        colour = CAR_COLOURS[car]
        canvas.line(colour, camera(plans[car, age:, car]), 3)
        canvas.dot(colour, camera(plans[car, -1, car]), 5)
        # With many cars, only what concerns the merging car stays readable.
        for other in everyone:
            if other != car and (len(cars) == 2 or other == scene.scenario.merging_car):
                canvas.dashes(colour, camera(plans[car, age:, other]), 2)
                ghost = camera.shape(_BODY, plans[car, -1, other], size)
                canvas.dashes(colour, np.vstack([ghost, ghost[:1]]), 1.5, 4)
                if len(cars) == 2:
                    label = f"{car} expects {'you' if scene.outsiders else other} here"
                    canvas.text(label, (ghost[:, 0].mean(), ghost[:, 1].max() + 10), 12, colour, align=0.5)
    for car in everyone:
        colour = WARNING if scene.state.contact[car] or scene.report.off_road[car] else CAR_COLOURS[car]
        canvas.polygon(colour, camera.shape(_BODY, cars[car], size))
        canvas.polygon(blend(colour, BACKGROUND, 0.35), camera.shape(_WINDSCREEN, cars[car], size))
        name = "you" if scene.outsiders == (car,) else str(car)
        place = camera.shape(np.array([-0.2, 0.0]), cars[car], size)
        canvas.text(name, place, int(np.clip(0.3 * camera.scale * size[0], 9, 20)), BACKGROUND, align=0.5, bold=True)


def _header(canvas: Canvas, scene: Scene) -> None:
    state, merging = scene.state, scene.scenario.merging_car
    width = canvas.text("level2", (_MARGIN, 27), 22, bold=True)
    canvas.text(f"{state.step * scene.scenario.dt:.1f} s", (_MARGIN + width + 24, 28), 18, FAINT)
    outcome = OUTCOMES[state.progress.outcome[merging]]
    notes: list[tuple[str, Colour]] = [(outcome, {"merged": GOOD, "deadlocked": WARNING}.get(outcome, FAINT))]
    if state.contact.any() or scene.report.off_road.any():
        notes = [("contact" if state.contact.any() else "off the road", WARNING)]
    if scene.overlay.get("misunderstanding"):
        notes.append(("observer: misunderstanding", INK))
    if worst := Status(scene.report.status.max()):
        notes.append((f"car {scene.report.status.argmax()}'s solve {worst}", WARNING))
    right: float = SIZE[0] - _MARGIN
    for words, colour in notes:
        right -= canvas.text(words, (right, 28), 17, colour, align=1, bold=True) + 30


def _legend(canvas: Canvas, scene: Scene) -> None:
    entries = [
        ("dots", FAINT, "observed"),
        ("line", CAR_COLOURS[0], "own plan"),
        ("dashes", CAR_COLOURS[0], "what it expects of another"),
    ]
    if "forecast" in scene.overlay:
        entries.append(("thin", FAINT, "forecasts"))
    entries.append(("dashes", INK, "truth"))
    if scene.overlay:
        entries.append(
            (
                "band" if "intervals" in scene.overlay else "line",
                FAINT,
                scene.overlay["title"] + ", 90%" * ("intervals" in scene.overlay),
            )
        )
    x: float = _MARGIN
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


def _chart(canvas: Canvas, scene: Scene, holder: int, about: int, box: tuple[float, float, float, float]) -> None:
    """One belief over time, with `lat` downwards as on the road."""
    (x, y, width, height), scenario, colour = box, scene.scenario, CAR_COLOURS[holder]
    step, truth, (left, right) = int(scene.state.step), scene.beliefs[:, holder, about], scenario.road.sides
    first = step + 1 - len(truth)
    span = max(min(scenario.steps, 600), len(truth) - 1)

    def place(values: np.ndarray) -> np.ndarray:
        steps = np.arange(len(truth) - len(values), len(truth))
        across = (np.clip(values, left, right) - left) / (right - left)
        return np.column_stack([x + 34 + (width - 44) * steps / span, y + 30 + (height - 50) * across])

    canvas.box(PANEL, box, 6)
    names = [f"car {car}" if width > 200 else str(car) for car in (holder, about)]
    title = f"{names[0]} wants" if holder == about else f"{names[0]} thinks {names[1]} wants"
    canvas.text(title, (x + 10, y + 14), 13 if width > 200 else 11, colour, bold=True)
    for edge in scenario.road.lane_edges if height > 150 else scenario.road.sides:
        level = place(np.array([edge]))[0, 1]
        canvas.line(blend(FAINT, PANEL, 0.25), [(x + 34, level), (x + width - 10, level)])
        canvas.text(f"{edge:.3g}" + " m" * (len(f"{edge:.3g}") < 2), (x + 30, level), 10, FAINT, align=1)
    for at, align in ((0, 0.0), (span, 1.0)):
        canvas.text(
            f"{(first + at) * scenario.dt:.0f} s",
            (x + 34 + align * (width - 44), y + height - 10),
            10,
            FAINT,
            align=align,
        )
    if "intervals" in scene.overlay:
        low, high = scene.overlay["intervals"][-len(truth) :, holder, about].T
        canvas.polygon(blend(colour, PANEL, 0.28), np.vstack([place(low), place(high)[::-1]]))
    canvas.dashes(INK, place(truth), 1.5, 5)
    if "estimates" in scene.overlay:
        estimates = scene.overlay["estimates"][-len(truth) :, holder, about]
        canvas.line(colour, place(estimates), 2.5)
        canvas.dot(colour, place(estimates)[-1], 4)
    shown = scene.overlay["estimates"][-1, holder, about] if scene.overlay else truth[-1]
    canvas.text(f"{shown:.2f} m", (x + width - 10, y + 14), 13 if width > 200 else 11, align=1)


def _charts(canvas: Canvas, scene: Scene) -> None:
    cars, merging = scene.scenario.cars, scene.scenario.merging_car
    planners = [car for car in range(cars) if car not in scene.outsiders]
    entries = [(car, about) for car in planners for about in sorted(range(cars), key=lambda other: other != car)]
    if len(entries) > 10:
        entries = [(car, about) for car, about in entries if about in (car, merging)][:10]
    entries = entries or [(car, car) for car in range(cars)]
    rows = 1 if len(entries) <= 4 else 2
    columns = -(-len(entries) // rows)
    width, height = (SIZE[0] - 2 * _MARGIN + 10) / columns, (SIZE[1] - _CHARTS_TOP - 4) / rows
    for index, (holder, about) in enumerate(entries):
        row, column = divmod(index, columns)
        _chart(
            canvas,
            scene,
            holder,
            about,
            (_MARGIN + column * width, _CHARTS_TOP + row * height, width - 10, height - 10),
        )


def draw(scene: Scene) -> pygame.Surface:
    canvas, camera = Canvas(), _Camera(scene)
    canvas.clip(_ROAD)
    _road(canvas, scene, camera)
    _cars(canvas, scene, camera)
    canvas.clip()
    _header(canvas, scene)
    _legend(canvas, scene)
    _charts(canvas, scene)
    return canvas.finished()


def to_array(frame: pygame.Surface) -> np.ndarray:
    return np.frombuffer(pygame.image.tobytes(frame, "RGB"), np.uint8).reshape(SIZE[1], SIZE[0], 3).copy()
