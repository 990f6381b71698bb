"""The observer as a Gymnasium wrapper."""

from collections import deque
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from .drivers import Drivers
from .estimate import Estimate
from .observer import InferenceError, Method, Noise, Observer, ObserverState
from .rollout import Forecast

_SHOWN_STEPS = 600
_SHOWN_SECONDS, _SHOWN_DRAWS = 2.0, 8


class OnlineObserver(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Runs an `Observer` on the positions in each observation. It never reads the true state or beliefs.

    It adds to `info`: `estimate` (N, N) and `observer_status`; with the posterior method also `interval`
    (N, N, 2), `identified` (N, N) and `explained`, and at level 2 `log_bayes_factor` and `misunderstanding`.

    Args:
        level, method, window, noise: As for `Observer`.
        drivers: As for `Observer`. By default "exact", as the environment's drivers are.
        append: Flatten the observation, and append the estimate and then the width of each 90% interval (for
            the gradient method, of the prior).
    """

    def __init__(
        self,
        env: gym.Env,
        level: int = 2,
        method: Method = "posterior",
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
        road: Any = env.unwrapped
        if not hasattr(road, "positions_in"):
            raise InferenceError("OnlineObserver wraps one level2 environment; elsewhere use level2.Observer")
        if env.observation_space.shape != road.observation_space.shape:
            raise InferenceError("OnlineObserver must come before any wrapper that reshapes the observation")
        self.observer = Observer(
            road.scenario,
            level=level,
            method=method,
            window=window,
            noise=noise,
            outsiders=road.outsiders,
            drivers=drivers or "exact",
        )
        self._append = append
        self._state: ObserverState | None = None
        self._shown: deque[Estimate] = deque(maxlen=_SHOWN_STEPS if env.render_mode else 1)
        self._shown_forecast: tuple[int, Forecast] | None = None
        road.draws_itself = False
        if append:
            space: Any = env.observation_space
            (low, high), entries = road.scenario.road.sides, road.scenario.cars**2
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
        observation, info = self.env.reset(seed=seed, options=options)
        self._state, self._shown_forecast = None, None
        self._shown.clear()
        return self._observe(observation, info)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        observation, info = self._observe(observation, info)
        road: Any = self.env.unwrapped
        return observation, reward, terminated, truncated or road.window_closed, info

    def _observe(self, observation: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        road: Any = self.env.unwrapped
        state, found = self.observer.update(self._state or self.observer.init(), road.positions_in(observation))
        self._state = state
        self._shown.append(found)
        info = info | {"estimate": found.estimate.copy(), "observer_status": int(found.status)}
        for name in ("interval", "identified", "explained", "log_bayes_factor", "misunderstanding"):
            if (value := getattr(found, name)) is not None:
                info[name] = value.copy() if isinstance(value, np.ndarray) else value
        if self.render_mode:
            road.overlay = self._overlay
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
            "misunderstanding": found.misunderstanding,
        }
        if found.interval is not None:
            overlay["intervals"] = np.array([shown.interval for shown in self._shown])
        if found.interval is not None and found.state is not None:
            # A fresh forecast for every frame would slow the window below real time.
            if self._shown_forecast is None or found.samples >= self._shown_forecast[0] + 4:
                dt = self.observer.model.dt
                self._shown_forecast = (
                    found.samples,
                    self.forecast(np.clip(_SHOWN_SECONDS, 5 * dt, 50 * dt), draws=_SHOWN_DRAWS),
                )
            made, ahead = self._shown_forecast
            overlay["forecast"] = ahead.draws[:, found.samples - made :]
        return overlay
