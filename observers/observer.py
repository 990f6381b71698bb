"""The observer as a stream: `init`, then `update` with each sample. It sees observations only."""

from dataclasses import replace
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..games.jax_internals import refuse_if_forked
from ..games.parameters import ParameterLayout
from ..planners.driving import driving_model
from ..planners.model import Model
from ..planners.presets import ScenarioLike, load_scenario
from ..planners.scenario import Scenario
from .drivers import Drivers, check_drivers, weighed_drivers
from .errors import InferenceError
from .estimate import Estimate, as_dicts, with_speeds_apart
from .gradient import LEARNING_RATE, Gradient
from .highway.observer import Highway
from .posterior.observer import Posterior
from .posterior.settings import Settings
from .rollout import Forecast, roll_forward

Method = Literal["posterior", "gradient"]
Noise = float | Literal["estimate"] | None
LONGEST_WINDOW = 300
LONGEST_FORECAST = 3000  # steps
_LARGEST_VALUE = 1e12
SETTINGS = Settings()


class ObserverState(NamedTuple):
    """Opaque, and never changed in place: keep an old one to branch from it."""

    memory: Any
    first_sample: np.ndarray  # each coordinate's first value


class Observer:
    """Infers what each player wants, and what it thinks the others want, one sample at a time.

    Args:
        scenario: A driving scenario, of which neither starts nor beliefs are read, or your own `Model`.
        level: 1 if players know one another's objectives; 2 if they may be wrong about them.
        method: "posterior", or the paper's "gradient".
        window: Steps. The gradient method fits one window; the posterior refits the last four.
        noise: The white noise's standard deviation, or "estimate". By default it is the scenario's, unless
            the samples are plainly noisier.
        cars: How many cars are seen, if not as many as the scenario has.
        outsiders: Cars that play no game, such as one that a policy drives.
        drivers: "exact" if drivers are just as the scenario says; "individual" if each has a style of its own;
            "auto" to weigh the two by the data; or an earlier result for the same drivers, in the same order.
    """

    def __init__(
        self,
        scenario: ScenarioLike | Model = None,
        *,
        level: int = 2,
        method: Method = "posterior",
        window: int = 15,
        noise: Noise = None,
        cars: int | None = None,
        outsiders: tuple[int, ...] = (),
        drivers: Drivers = "auto",
    ) -> None:
        if level not in (1, 2):
            raise InferenceError(f"level must be 1 or 2, not {level!r}")
        if method not in ("posterior", "gradient"):
            raise InferenceError(f"method must be 'posterior' or 'gradient', not {method!r}")
        if not isinstance(window, int | np.integer) or not 3 <= window <= LONGEST_WINDOW:
            raise InferenceError(f"window must be a whole number from 3 to {LONGEST_WINDOW}, not {window!r}")
        if isinstance(noise, Real) and 0 <= float(noise) < np.inf:
            noise = float(noise)
        elif noise is not None and (noise != "estimate" or method == "gradient"):
            raise InferenceError(f"noise must be a number from 0 up or, for the posterior, 'estimate'; not {noise!r}")
        self.scenario: Scenario | None = None
        if isinstance(scenario, Model):
            self.model = replace(scenario, outsiders=tuple(outsiders)) if outsiders else scenario
        else:
            self.scenario = load_scenario(scenario)
            self.model = driving_model(self.scenario, self.scenario.cars if cars is None else cars, tuple(outsiders))
        check_drivers(drivers)
        self.method: Any
        if method == "gradient":
            if drivers not in ("auto", "exact"):
                raise InferenceError("the gradient method knows exact drivers only; use the posterior")
            like_the_paper = self.scenario is not None and not self.scenario.inference.speed_reach
            rate = LEARNING_RATE if like_the_paper else 0.0
            self.method = Gradient(self.model, int(level), int(window), noise, rate)  # type: ignore[arg-type]
        elif self.scenario and self.scenario.wants == "lane":
            self.method = Highway(self.scenario, self.model, int(level), noise, drivers)
        else:
            models, background = weighed_drivers(drivers, self.scenario, self.model, SETTINGS)
            self.method = Posterior(self.model, models, background, int(level), int(window), noise, SETTINGS)

    def init(self) -> ObserverState:
        """The state before any sample."""
        return ObserverState(self.method.init(), np.full(self.model.observation_shape, np.nan))

    def update(self, state: ObserverState, observation: ArrayLike | None) -> tuple[ObserverState, Estimate]:
        """Take the next step's observation: for cars, positions (N, 2). NaN marks what is missing; None, all."""
        refuse_if_forked()
        sample = self._checked(observation)
        memory = self.method.update(state.memory, sample.ravel())
        first = np.where(np.isnan(state.first_sample), sample, state.first_sample)
        return ObserverState(memory, first), self.presented(self.method.report(memory))

    def conclude(self, state: ObserverState) -> tuple[ObserverState, Estimate]:
        """After the last sample: on the highway, judge the lane changes since the last review too."""
        if isinstance(self.method, Highway):
            state = state._replace(memory=self.method.reviewed(state.memory))
        return state, self.presented(self.method.report(state.memory))

    def forecast(self, state: ObserverState, seconds: float = 3.0, *, draws: int = 100) -> Forecast:
        """Roll the inferred players forward. The band and the chances come from `draws` sampled futures."""
        steps = self.forecast_steps(seconds)
        if not isinstance(draws, int | np.integer) or not 0 <= draws <= 10_000:
            raise InferenceError(f"draws must be a whole number from 0 to 10,000, not {draws!r}")
        if isinstance(self.method, Highway):
            ahead = self.method.forecast(state.memory, steps, int(draws), state.first_sample)
        else:
            forecast_starts = self.method.forecast_starts(state.memory)
            ahead = (
                roll_forward(forecast_starts, steps, draws, self.scenario, state.first_sample)
                if forecast_starts
                else None
            )
        if ahead is None:
            raise InferenceError("too few samples have been seen to forecast from")
        return ahead

    def forecast_steps(self, seconds: float) -> int:
        dt = self.model.dt
        if not isinstance(seconds, Real) or not 0.999 * dt <= seconds <= LONGEST_FORECAST * dt:
            raise InferenceError(f"seconds must be from {dt:g} to {LONGEST_FORECAST * dt:g}, not {seconds!r}")
        return round(seconds / dt)

    def _checked(self, observation: ArrayLike | None) -> np.ndarray:
        shape = self.model.observation_shape
        try:
            sample = (
                np.full(shape, np.nan) if observation is None else np.ma.filled(np.ma.array(observation, float), np.nan)
            )
        except (TypeError, ValueError):
            raise InferenceError(f"an observation must be numbers in shape {shape}") from None
        if sample.shape != shape:
            raise InferenceError(f"an observation must have shape {shape}, not {sample.shape}")
        if np.any(np.abs(sample) > _LARGEST_VALUE):
            raise InferenceError(f"an observation holds {np.nanmax(np.abs(sample)):g}; mark what is missing with NaN")
        return sample

    def presented(self, found: Estimate) -> Estimate:
        layout = ParameterLayout.of(self.model.game.parameter_shape)
        if layout.is_dict:
            return replace(found, **as_dicts(found, layout))
        return replace(found, **with_speeds_apart(found)) if self.scenario and found.estimate.ndim == 3 else found
