"""The shapes that the view draws with. No display is needed."""

import os
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
import pygame

SIZE = (1120, 640)
MARGIN = 20
Colour = tuple[int, int, int]
BACKGROUND = (17, 21, 28)
PANEL = (28, 34, 44)
ASPHALT = (50, 56, 66)
INK = (236, 239, 244)
FAINT = (150, 160, 175)
GOOD = (110, 220, 150)
WARNING = (255, 115, 105)
CAR_COLOURS = (
    (86, 180, 233),
    (245, 170, 50),
    (60, 200, 160),
    (220, 140, 190),
    (240, 228, 66),
    (235, 110, 60),
    (150, 150, 255),
    (200, 200, 200),
)
_OVERSAMPLE = 2  # pygame cannot smooth thick lines or polygons, so they are drawn large and shrunk


def player_colour(player: int) -> Colour:
    return CAR_COLOURS[player % len(CAR_COLOURS)]


def blend(colour: Colour, ground: Colour, share: float) -> Colour:
    red, green, blue = (round(share * a + (1 - share) * b) for a, b in zip(colour, ground, strict=True))
    return red, green, blue


@cache
def _font_file(bold: bool) -> str | None:
    """Matplotlib's font, without the time that importing it takes."""
    spec = find_spec("matplotlib")
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    path = Path(spec.origin or "").parent / "mpl-data/fonts/ttf" / name if spec else None
    return str(path) if path and path.exists() else None


def font(size: int, bold: bool = False) -> pygame.font.Font:
    """Never keep one: it dies with pygame.quit(), which any other code may call."""
    pygame.font.init()
    return pygame.font.Font(_font_file(bold), size)


def to_array(frame: pygame.Surface) -> np.ndarray:
    width, height = frame.get_size()
    return np.frombuffer(pygame.image.tobytes(frame, "RGB"), np.uint8).reshape(height, width, 3).copy()


def surface_of(picture: Any) -> pygame.Surface:
    """Of what a user's `draw` returned."""
    pixels = np.asarray(picture)
    if pixels.dtype != np.uint8 or pixels.shape[2:] not in ((3,), (4,)):
        raise ValueError(f"draw must return uint8 in shape (height, width, 3), not {pixels.dtype} in {pixels.shape}")
    return pygame.surfarray.make_surface(pixels[..., :3].swapaxes(0, 1))


class Canvas:
    """Coordinates are pixels of the finished frame."""

    def __init__(self) -> None:
        self._surface = pygame.Surface([_OVERSAMPLE * side for side in SIZE], depth=32)
        self._surface.fill(BACKGROUND)
        self._fonts: dict[tuple[int, bool], pygame.font.Font] = {}

    @staticmethod
    def _large(points: Any) -> Any:
        return (_OVERSAMPLE * np.clip(np.nan_to_num(points), -1e4, 1e4)).tolist()

    def clip(self, box: Any = None) -> None:
        self._surface.set_clip(None if box is None else self._large(box))

    def box(self, colour: Colour, box: Any, radius: int = 0) -> None:
        pygame.draw.rect(self._surface, colour, self._large(box), border_radius=_OVERSAMPLE * radius)

    def polygon(self, colour: Colour, points: Any) -> None:
        if len(points) > 2:
            pygame.draw.polygon(self._surface, colour, self._large(points))

    def dot(self, colour: Colour, point: Any, radius: float) -> None:
        pygame.draw.circle(self._surface, colour, self._large(point), _OVERSAMPLE * radius)

    def line(self, colour: Colour, points: Any, width: float = 1) -> None:
        if len(points) > 1:
            pygame.draw.lines(self._surface, colour, False, self._large(points), round(_OVERSAMPLE * width))

    def dashes(self, colour: Colour, points: Any, width: float = 1, dash: float = 6) -> None:
        points = np.clip(points, -1e4, 1e4)
        along = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
        marks = np.arange(0, min(along[-1], 4 * SIZE[0]), dash)
        marked = np.column_stack([np.interp(marks, along, axis) for axis in points.T])
        for start in range(0, len(marked) - 1, 2):
            self.line(colour, marked[start : start + 2], width)

    def text(
        self,
        words: str,
        point: Any,
        size: int = 14,
        colour: Colour = INK,
        *,
        align: float = 0.0,
        bold: bool = False,
        plate: Colour | None = None,
    ) -> float:
        """`align` runs from 0 (left) to 1 (right); the text is centred vertically. Returns its width.

        A `plate` hides what lies behind it.
        """
        if (size, bold) not in self._fonts:
            self._fonts[size, bold] = font(_OVERSAMPLE * size, bold)
        image = self._fonts[size, bold].render(words, True, colour, plate)
        x, y = self._large(point)
        self._surface.blit(image, (x - align * image.get_width(), y - image.get_height() / 2))
        return image.get_width() / _OVERSAMPLE

    def finished(self) -> pygame.Surface:
        return pygame.transform.smoothscale(self._surface, SIZE)
