"""A window on screen, with keys to pause, step and quit."""

import time
from typing import Any

import numpy as np

from .canvas import FAINT, INK, SIZE, font, pygame

HELP = "space: pause     n: one step     q: quit"
_ARROWS = {pygame.K_UP: (-1, 0), pygame.K_DOWN: (1, 0), pygame.K_LEFT: (0, -1), pygame.K_RIGHT: (0, 1)}
# Blocking this event, which nothing here needs, marks SDL's present life. A quit lifts the block.
_MARK = pygame.JOYBALLMOTION
_open: dict[int, "Window"] = {}
_lost: list[Any] = []  # kept for good: SDL has freed them, and would do so again


def _start_display() -> None:
    """Any other code may call pygame.quit(), which destroys every window."""
    pygame.display.init()
    if not pygame.event.get_blocked(_MARK):
        pygame.event.set_blocked(_MARK)
        _open.clear()


class _Screen:
    """In place of pygame-ce's `Window` under plain pygame, which has only one. Environments then share it."""

    def __init__(self, title: str, size: tuple[int, int], *, resizable: bool) -> None:
        self.id = id(self)
        pygame.display.set_caption(title)
        pygame.display.set_mode(size, pygame.RESIZABLE * resizable)

    def get_surface(self) -> Any:
        return pygame.display.get_surface()

    def flip(self) -> None:
        pygame.display.flip()

    def destroy(self) -> None:
        if not _open:
            pygame.display.quit()


class Window:
    """Each environment has its own, so closing one leaves the others alone. If pygame quits, it opens again."""

    def __init__(self, size: tuple[int, int]) -> None:
        self._size = size
        self._window = self._opened()
        self._events: list[pygame.event.Event] = []
        self._held: set[int] = set()
        self._tapped: set[int] = set()
        self._due = 0.0
        self._prompt = ""
        self.paused = False

    def _opened(self) -> Any:
        _start_display()
        window = getattr(pygame, "Window", _Screen)("level2", self._size, resizable=True)
        window.get_surface()
        _open[window.id] = self
        return window

    def _survives(self) -> bool:
        return pygame.display.get_init() and pygame.event.get_blocked(_MARK) and self in _open.values()

    def arrows(self) -> np.ndarray:
        """(lat, lon) of the arrow keys that are down, or were tapped since the last call."""
        keys, self._tapped = self._held | self._tapped, set()
        return sum((np.array(_ARROWS[key], float) for key in keys), np.zeros(2))

    def wait_for_key(self, prompt: str) -> None:
        """Pause at the next frame, with these words on it, until an arrow key or space is pressed."""
        self.paused, self._prompt = True, prompt
        self._tapped.clear()

    def show(self, frame: pygame.Surface, seconds: float) -> bool:
        """Show a frame once the last has had its time, and wait while paused. False if the user quit."""
        time.sleep(max(self._due - time.monotonic(), 0.0))
        self._due = time.monotonic() + seconds
        if not self._survives():
            _lost.append(self._window)
            self._window = self._opened()
        while True:
            self._paint(frame)
            stepped = False
            for event in self._own_events():
                key = event.key if event.type == pygame.KEYDOWN else None
                if event.type in (pygame.QUIT, pygame.WINDOWCLOSE) or key in (pygame.K_q, pygame.K_ESCAPE):
                    return False
                if key == pygame.K_SPACE:
                    self.paused = not self.paused
                elif key in (pygame.K_n, pygame.K_PERIOD):
                    stepped, self.paused = self.paused, True
                elif key in _ARROWS:
                    self._held.add(key)
                    self._tapped.add(key)
                    self.paused = self.paused and not self._prompt
                elif event.type == pygame.KEYUP:
                    self._held.discard(event.key)
            if stepped or not self.paused:
                self._prompt = ""
                return True
            time.sleep(0.03)

    def _own_events(self) -> list[pygame.event.Event]:
        """All windows share one queue."""
        for event in pygame.event.get():
            _open.get(getattr(getattr(event, "window", None), "id", -1), self)._events.append(event)
        events, self._events = self._events, []
        return events

    def _paint(self, frame: pygame.Surface) -> None:
        screen = self._window.get_surface()
        place = frame.get_rect().fit(screen.get_rect())
        screen.fill(frame.get_at((0, 0)))
        screen.blit(frame if place.size == frame.get_size() else pygame.transform.smoothscale(frame, place.size), place)
        words = self._prompt or (f"paused     {HELP}" if self.paused else HELP)
        label = font(max(round(14 * place.width / SIZE[0]), 6)).render(words, True, INK if self.paused else FAINT)
        screen.blit(
            label, label.get_rect(center=(place.left + 0.39 * place.width, place.top + 28 * place.width / SIZE[0]))
        )
        self._window.flip()

    def close(self) -> None:
        if self._survives():
            del _open[self._window.id]
            self._window.destroy()
        else:
            _lost.append(self._window)
