"""The Gymnasium environments."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ..planners.presets import ScenarioLike
from ..planners.scenario import Scenario
from .stage import RENDER_MODES, Stage, checked_action
from .tasks import observation_bounds, positions_in
from .world import Setup, fixed_setup, random_setup


class _RoadEnv(gym.Env):
    metadata = {"render_modes": RENDER_MODES, "render_fps": 10}  # noqa: RUF012

    def __init__(self, setup: Setup, render_mode: str | None) -> None:
        self._stage, self._car, self.render_mode = (Stage(setup, render_mode), setup.scenario.merging_car, render_mode)
        self.metadata = self.metadata | {"render_fps": 1 / setup.scenario.dt}
        low, high = observation_bounds(setup)
        self.observation_space = gym.spaces.Box(low, high, dtype=low.dtype)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (2,), np.float32)
        # An observer wrapper adds to the picture, and then draws it once it has seen the step.
        self.overlay: Callable[[], dict[str, Any]] | None = None
        self.draws_itself = True

    @property
    def scenario(self) -> Scenario:
        return self._stage.defaults.scenario

    @property
    def outsiders(self) -> tuple[int, ...]:
        """The cars that play no game."""
        return self._stage.defaults.outsiders

    @property
    def window_closed(self) -> bool:
        return self._stage.quit

    def positions_in(self, observation: Any) -> np.ndarray:
        """(N, 2): the noisy positions that an observation holds."""
        return positions_in(self._stage.defaults, self._car, observation)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._stage.reset(self.np_random, options)
        self.overlay = None
        result = self._result()
        return result.observation, result.info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        actions = np.zeros((self.scenario.cars, 2))
        actions[self._car] = checked_action(action)
        self._stage.step(actions)
        return tuple(self._result())

    def _result(self) -> Any:
        if self.render_mode == "human" and self.draws_itself:
            self.render()
        return self._stage.result(self._car)

    def render(self) -> Any:
        return self._stage.render(self.overlay() if self.overlay and not self._stage.quit else None)

    def close(self) -> None:
        self._stage.close()


class LaneChangeEnv(_RoadEnv):
    """`LaneChangeL2-v0`: every car replans in the game that it believes in.

    Observation: (N, 2), every car's `[lat, lon]` in metres, with noise.
    Action: `Box(-1, 1, (2,))`, a nudge in m/s² added to the merging car's planned acceleration.
    Reward: minus that car's stage cost, at the state that it left and the control that it applied.
    End: truncated after the scenario's `steps` (150), or when the window is closed; never terminated.

    Args:
        scenario: A `Scenario`, a preset's name or a TOML file; by default the paper's.
        beliefs, initial_state, steps: Override the scenario's. `reset(options=...)` takes the first two, for
            one episode.
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        *,
        beliefs: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
        steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(fixed_setup(scenario, beliefs, initial_state, steps), render_mode)


class LaneChangeDriveEnv(_RoadEnv):
    """`LaneChangeL2Drive-v0`: your policy drives the merging car among cars that may misread it.

    Observation: (4 N + 1,): `[lat, lon, v_lat, v_lon]` of your car, then of each other car with its `lon` taken
        from yours, then your target. Positions are noisy.
    Action: `Box(-1, 1, (2,))`: lateral and longitudinal acceleration; 0 coasts, and -1 and 1 are the limits.
    Reward: the sum of `info["reward_terms"]`.
    End: terminated by contact or by leaving the road; truncated after the scenario's `steps` (150).

    Args:
        scenario: As for `LaneChangeL2-v0`.
        cars: From 2 to 4. Further cars queue ahead in the target lane.
        state_range, target_range, belief_range: (lowest, highest), broadcast to (N, 4), (N,) and (N, N).
        beliefs, initial_state: Fix these instead of drawing them; also in `reset(options=...)`.
        steps: The time limit.
    """

    def __init__(self, scenario: ScenarioLike = None, *, render_mode: str | None = None, **settings: Any) -> None:
        super().__init__(random_setup(scenario, **settings), render_mode)
