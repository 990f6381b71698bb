"""One running episode in NumPy, with its picture: what the Gymnasium and PettingZoo shells share."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import jax
import numpy as np

from ..games.jax_internals import inline_device, refuse_if_forked
from ..games.preparation import problem_of
from ..planners.driving import lane_change_game
from ..planners.outcome import OUTCOMES
from . import core
from .tasks import Result, result_for
from .world import Setup

if TYPE_CHECKING:
    from .window import Window

RENDER_MODES = ["human", "rgb_array"]
_SHOWN_STEPS = 600


def checked_action(action: Any, name: str = "an action") -> np.ndarray:
    try:
        array = np.asarray(action, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be two numbers, not {action!r}") from None
    if array.shape != (2,):
        raise ValueError(f"{name} must have shape (2,), not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {array.tolist()}")
    return array


class Stage:
    """Copies and pickles keep the episode and drop only the window."""

    def __init__(self, setup: Setup, render_mode: str | None) -> None:
        if render_mode not in (None, *RENDER_MODES):
            raise ValueError(f"render_mode must be None, 'human' or 'rgb_array', not {render_mode!r}")
        self.defaults = self.setup = setup
        self.render_mode = render_mode
        self.quit = False
        self.window: Window | None = None
        self._now: tuple[core.State, core.Report] | None = None
        self._history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_SHOWN_STEPS if render_mode else 0)
        self._world: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"window": None, "_world": None}

    @property
    def now(self) -> tuple[core.State, core.Report]:
        if self._now is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._now

    def reset(self, random: np.random.Generator, options: dict[str, Any] | None) -> None:
        setup = self.defaults.with_options(options)
        if setup is not self.setup:
            self.setup, self._world = setup, None
        self._history.clear()
        self._run(core.reset, random.integers(2**32, size=2, dtype=np.uint32))

    def step(self, actions: np.ndarray) -> None:
        self._run(core.step, self.now[0], actions)

    def _run(self, function: Any, *arguments: Any) -> None:
        refuse_if_forked()
        with jax.enable_x64(True), jax.threefry_partitionable(True), jax.default_prng_impl("threefry2x32"):
            if self._world is None:
                self._world = (
                    problem_of(lane_change_game(self.setup.scenario)),
                    jax.device_put(self.setup.world, inline_device()),
                )
            self._now = state, report = jax.tree.map(np.asarray, function(*self._world, *arguments))
        self._history.append((report.sights[:, :2], state.beliefs))

    def result(self, car: int) -> Result:
        """With fresh arrays and plain numbers, as Gymnasium expects."""
        state, report = self.now
        result = jax.tree.map(lambda a: np.array(a) if a.ndim else a.item(), result_for(self.setup, car, state, report))
        result.info["outcome"] = OUTCOMES[state.progress.outcome[car]]
        return result._replace(truncated=result.truncated or self.quit)

    def render(self, overlay: dict[str, Any] | None = None) -> np.ndarray | None:
        if self.render_mode is None or self.quit:
            return None
        from . import view, window
        from .canvas import Scene

        state, report = self.now
        sights, beliefs = map(np.array, zip(*self._history, strict=True))
        scene = Scene(self.setup.scenario, self.setup.outsiders, state, report, sights, beliefs, overlay or {})
        if self.render_mode == "rgb_array":
            return view.to_array(view.draw(scene))
        self.window = self.window or window.Window()
        self.quit = not self.window.show(view.draw(scene), self.setup.scenario.dt)
        if self.quit:
            self.close()
        return None

    def close(self) -> None:
        if self.window:
            self.window.close()
        self.window = None
