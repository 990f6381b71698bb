"""The observer as a Gymnasium wrapper."""

from collections import deque
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from ..planners.errors import InferenceError
from .amortised.network import network_of
from .estimate import Estimate
from .observer import MethodChoice, Noise, Observer, ObserverState
from .rollout import Forecast
from .subject import Drivers

_SHOWN_STEPS = 600
_SHOWN_SECONDS, _SHOWN_DRAWS = 2.0, 8
_MOST_SHOWN_AHEAD = 50  # steps
_FORECAST_EVERY = 4  # steps; a fresh one for every frame would slow the window below real time
_ADDED_NOISE = 2.0  # m: the most that one sample may be moved by; the mean of several must be nearer
_DISTORTION_MEMORY = 25  # samples
_ROUNDING = 1e-3  # m
_COME_FIRST = "OnlineObserver must come before any wrapper that reshapes, rescales, delays or blends the observation"


def _own_drivers(base_env: Any, method: MethodChoice) -> Drivers:
    if network_of(method):
        return "auto"
    return "exact" if base_env.task.drivers == "exact" else "individual"


class OnlineObserver(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Runs an `Observer` on the positions in each observation. It never reads the true state or beliefs.

    It adds to `info`: `estimate` (N, N) and `observer_status`; with the posterior method also `interval`
    (N, N, 2), `identified` (N, N) and `explained`, and at level 2 `log_bayes_factor` and `misunderstanding`.
    Steps that a wrapper inside it skips count as missing samples.

    Args:
        level, method, window, noise: As for `Observer`.
        drivers: As for `Observer`. By default the environment's own: "exact" or "individual".
        append: Flatten the observation, and append the estimate and then the width of each 90% interval (for
            the gradient method, of the prior).
    """

    def __init__(
        self,
        env: gym.Env,
        level: int = 2,
        method: MethodChoice = "posterior",
        window: int = 15,
        *,
        noise: Noise = None,
        append: bool = False,
        drivers: Drivers | None = None,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self, level=level, method=method, window=window, noise=noise, append=append, drivers=drivers
        )
        gym.Wrapper.__init__(self, env)
        base_env: Any = env.unwrapped
        self._base_env = base_env
        if not hasattr(base_env, "positions_in"):
            raise InferenceError("OnlineObserver wraps one level2 environment; elsewhere use level2.Observer")
        if env.observation_space.shape != base_env.observation_space.shape:
            raise InferenceError(_COME_FIRST)
        self.observer = Observer(
            base_env.scenario,
            level=level,
            method=method,
            window=window,
            noise=noise,
            outsiders=base_env.outsiders,
            drivers=drivers or _own_drivers(base_env, method),
        )
        self._append = append
        self._state: ObserverState | None = None
        self._shown: deque[Estimate] = deque(maxlen=_SHOWN_STEPS if env.render_mode else 1)
        self._shown_forecast: tuple[int, Forecast] | None = None
        self._forget()
        if append:
            space: Any = env.observation_space
            (low, high), entries = base_env.scenario.road.sides, base_env.scenario.cars**2
            self.observation_space = gym.spaces.Box(
                np.concatenate([space.low.ravel(), np.repeat([low, 0.0], entries)]).astype(space.dtype),
                np.concatenate([space.high.ravel(), np.repeat([high, high - low], entries)]).astype(space.dtype),
                dtype=space.dtype,
            )

    @property
    def latest(self) -> Estimate:
        """All that the observer now concludes."""
        if not self._shown:
            raise gym.error.ResetNeeded("call reset() first")
        return self._shown[-1]

    def forecast(self, seconds: float = 3.0, *, draws: int = 100) -> Forecast:
        """As `Observer.forecast`, from the present step."""
        return self.observer.forecast(self._state or self.observer.init(), seconds, draws=draws)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        with self._base_env.display.held():
            observation, info = self.env.reset(seed=seed, options=options)
        self._forget()
        return self._observe(observation, info)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        with self._base_env.display.held():
            observation, reward, terminated, truncated, info = self.env.step(action)
        if self._base_env.steps_taken < self._steps_seen:  # A wrapper inside has reset it.
            self._forget()
        observation, info = self._observe(observation, info)
        return observation, reward, terminated, truncated or self._base_env.window_closed, info

    def render(self) -> Any:
        if self._shown:
            self._base_env.display.add(**self._overlay())
        return self.env.render()

    def _forget(self) -> None:
        self._state = self._shown_forecast = None
        self._steps_seen = self._samples = 0
        self._distortion = np.zeros(())
        self._shown.clear()

    def _check_unchanged(self, positions: np.ndarray, skipped: int) -> None:
        """A wrapper inside may add noise or drop samples, but these must still be the present positions in metres."""
        change = np.nan_to_num(positions - self._base_env.observed_positions)
        self._samples += 1
        memory = min(self._samples, _DISTORTION_MEMORY)
        self._distortion = self._distortion + (change - self._distortion) / memory
        is_blended = skipped > 0 and np.abs(change).max() > _ROUNDING
        if is_blended or np.abs(self._distortion).max() > _ADDED_NOISE / np.sqrt(memory):
            raise InferenceError(_COME_FIRST)

    def _observe(self, observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        positions, skipped = self._base_env.positions_in(observation), self._base_env.steps_taken - self._steps_seen
        self._check_unchanged(positions, skipped)
        for sample in (*[None] * skipped, positions):
            self._state, found = self.observer.update(self._state or self.observer.init(), sample)
            self._shown.append(found)
            self._steps_seen += 1
        info = info | {"estimate": found.estimate.copy(), "observer_status": int(found.status)}
        for name in ("interval", "identified", "explained", "log_bayes_factor", "misunderstanding"):
            if (value := getattr(found, name)) is not None:
                info[name] = value.copy() if isinstance(value, np.ndarray) else value
        if self.render_mode == "human":
            self.render()
        if self._append:
            space: Any = self.observation_space
            widths = np.diff(found.prior if found.interval is None else found.interval)
            joined = np.concatenate([np.ravel(observation), found.estimate.ravel(), widths.ravel()])
            observation = joined.astype(space.dtype).clip(space.low, space.high)
        return observation, info

    def _overlay(self) -> dict[str, Any]:
        """What the view draws of the observer, as plain arrays."""
        found = self.latest
        overlay: dict[str, Any] = {
            "title": f"level-{found.level} {found.method} observer",
            "estimates": np.array([shown.estimate for shown in self._shown]),
            "note": "observer: misunderstanding" if found.misunderstanding else "",
        }
        if found.interval is not None:
            overlay["intervals"] = np.array([shown.interval for shown in self._shown])
        if found.interval is not None and found.has_fit:
            if self._shown_forecast is None or found.samples >= self._shown_forecast[0] + _FORECAST_EVERY:
                dt = self.observer.model.dt
                seconds = np.clip(_SHOWN_SECONDS, (_FORECAST_EVERY + 1) * dt, _MOST_SHOWN_AHEAD * dt)
                self._shown_forecast = found.samples, self.forecast(seconds, draws=_SHOWN_DRAWS)
            made, ahead = self._shown_forecast
            overlay["forecast"] = ahead.draws[:, found.samples - made :]
        return overlay
