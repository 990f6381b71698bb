"""`level2 demo --aware`: two drivers on the ramp, from the same start."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..envs.gym_envs import LaneChangeRampEnv
from ..envs.view.canvas import pygame
from ..envs.view.drawing import ROAD_BOTTOM
from ..envs.view.window import Window
from ..games.progress import progress
from ..planners.driving.aware.driver import AwareDriver
from .figures.animation import shrunk, write_gif

_WINDOW = (900, 805)
_LINGER = 25  # steps after both have merged


class _Run:
    def __init__(self, level: int, seed: int) -> None:
        self.env = LaneChangeRampEnv(render_mode="rgb_array")
        self.driver = AwareDriver(self.env, level=level)
        self.observation, self.info = self.env.reset(seed=seed)
        self.earned, self.ended = 0.0, False

    def next_frame(self) -> Any:
        if self.ended:
            return self.env.render()
        action = self.driver(self.observation)
        frame = self.env.render()
        self.observation, reward, terminated, truncated, self.info = self.env.step(action)
        self.earned += reward
        self.ended = terminated or truncated
        return frame

    def in_words(self) -> str:
        if self.info["contact"] or self.info["off_road"]:
            return "crashed"
        if not self.info["merged"]:
            return "has not merged"
        return (
            f"merged after {self.info['merge_step'] * self.env.scenario.dt:.1f} s, with a return of {self.earned:.0f}"
        )


def _frames(naive: _Run, aware: _Run) -> Iterator[np.ndarray]:
    """The naive driver's road, above the aware one's whole picture."""
    lingered = 0
    while lingered < _LINGER:
        yield np.vstack([naive.next_frame()[:ROAD_BOTTOM], aware.next_frame()])
        if all(run.ended or run.info["merged"] for run in (naive, aware)):
            lingered += 1


def play_both(seed: int, folder: Path | None) -> None:
    """In a window, or to a GIF in `folder`."""
    naive, aware = _Run(1, seed), _Run(2, seed)
    dt = aware.env.scenario.dt
    with progress("Playing (the first run compiles for a while)"):
        if folder:
            write_gif(folder / "aware.gif", [shrunk(frame) for frame in _frames(naive, aware)], dt)
        else:
            window = Window(_WINDOW)
            for frame in _frames(naive, aware):
                if not window.show(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), dt):
                    break
            window.close()
    print(f"The driver who ignores beliefs {naive.in_words()}.\nThe aware driver {aware.in_words()}.")
    if folder:
        print(f"Wrote {(folder / 'aware.gif').resolve()}")
