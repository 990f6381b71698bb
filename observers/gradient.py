"""The paper's Algorithm 1: fit open-loop plans to each sliding window by projected gradient descent."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..games.descent import projected_descent
from ..games.preparation import problem_of
from ..games.problem import Problem
from ..games.sensitivity import SKIP
from ..games.status import Status
from ..planners.loop import imagine, read_plans, roll_out, true_parameters
from ..planners.model import Model, first_plan_step
from .estimate import Estimate
from .posterior.state_space import state_space
from .rollout import ForecastStart
from .unknowns import fit_first_state, prior_range, tying

# Supplement C.
ITERATIONS = 40
LEARNING_RATE = 0.1
THRESHOLD = 0.1


class Window(NamedTuple):
    """The observer's state."""

    samples: np.ndarray
    seen: int = 0
    unknowns: np.ndarray | None = None
    ranges: tuple[np.ndarray, np.ndarray] | None = None
    state: np.ndarray | None = None
    loss: float = 0.0
    status: int = 0


def _open_loop(problem: Problem, modes: Array, state: Array, beliefs: Array, clock: Array) -> tuple[Array, Array]:
    """Each player follows its own plan to the end; only a window longer than the horizon needs a second one."""

    steps = len(clock)

    def follow(state: Array, first_step: Array) -> tuple[Array, tuple[Array, Array]]:
        now = problem.starting_at(first_step)
        plans = read_plans(problem.layout, imagine(now, state, beliefs, modes), modes)
        later = roll_out(now, state, plans.own_controls * (modes != SKIP)[None, :, None], true_parameters(beliefs))
        return later[-1], (later, plans.status.max())

    later, status = jax.lax.scan(follow, state, clock[:: problem.layout.horizon - 1])[1]
    return jnp.concatenate([state[None], later.reshape(-1, *state.shape)[:steps]]), status.max()


@partial(jax.jit, static_argnums=0)
def _fit(rate: float, problem: Problem, sensor: Partial, modes: Array, given: dict[str, Any]) -> Any:
    samples = given["samples"]

    def loss(padded: Array) -> tuple[Array, Any]:
        states, status = _open_loop(problem, modes, given["state"], padded[given["index"]], given["clock"])
        errors = jax.vmap(sensor)(states).reshape(samples.shape) - jnp.nan_to_num(samples)
        return jnp.sum(jnp.where(jnp.isnan(samples), 0.0, errors) ** 2), (states[-1], status)

    def project(padded: Array) -> Array:
        return jnp.clip(padded, given["lower"], given["upper"])

    return projected_descent(loss, project, given["start"], ITERATIONS, THRESHOLD if rate else 0.0, step=rate)


@dataclass(frozen=True)
class Gradient:
    model: Model
    level: int
    window: int
    noise: float | None
    rate: float  # 0 for a line search: the paper's rate and threshold suit only its own scale

    def init(self) -> Window:
        return Window(np.zeros((0, int(np.prod(self.model.observation_shape)))))

    def _noise(self) -> np.ndarray:
        return np.maximum(self.model.per_observation(self.model.noise if self.noise is None else self.noise), 1e-3)

    def update(self, last: Window, sample: np.ndarray) -> Window:
        model, ties = self.model, tying(self.model, self.level)
        last = last._replace(samples=np.vstack([last.samples, sample])[-self.window :], seen=last.seen + 1)
        seen = np.isfinite(last.samples)
        # With under two samples of a coordinate, its velocity at the window's start would be a guess.
        if len(seen) < self.window or np.any(seen.sum(axis=0) < 2):
            return last
        first = last.seen - self.window
        noise = self._noise() + model.per_observation(model.correlated_noise)
        state, _ = fit_first_state(model, last.samples, noise, first)
        clock = np.array([first_plan_step(model, step) for step in range(first, last.seen - 1)])
        ranges = last.ranges or prior_range(model, state)
        start = np.mean(ranges, axis=0)[ties.parameter] if last.unknowns is None else last.unknowns
        lower, upper = (bound.ravel()[ties.parameter] for bound in model.bounds)
        # Padded to one length, both levels share a compilation.
        padded = {
            name: np.resize(values, ties.places.size)
            for name, values in {"start": start, "lower": lower, "upper": upper}.items()
        }
        given = {"samples": last.samples, "state": state, "clock": clock, "index": ties.places, **padded}
        with jax.enable_x64(True):
            found = jax.device_get(_fit(self.rate, problem_of(model.game), model.sensor, model.modes, given))
        if not np.isfinite(found.loss):
            return last._replace(status=Status.FAILED)
        end, status = found.extra
        unknowns = found.point[: len(start)]
        return last._replace(unknowns=unknowns, ranges=ranges, state=end, loss=float(found.loss), status=int(status))

    def report(self, last: Window) -> Estimate:
        ties = tying(self.model, self.level)
        prior = np.stack(last.ranges or [bound.ravel() for bound in self.model.bounds], -1)[ties.parameter]
        expected = np.sum(np.isfinite(last.samples) * self._noise() ** 2)
        return Estimate(
            level=self.level,
            method="gradient",
            samples=last.seen,
            estimate=(prior.mean(axis=1) if last.unknowns is None else last.unknowns)[ties.places],
            prior=prior[ties.places],
            state=last.state,
            status=Status(last.status),
            misfit=last.loss / expected if last.unknowns is not None and expected else None,
        )

    def forecast_starts(self, last: Window) -> list[ForecastStart]:
        if last.state is None or last.unknowns is None:
            return []
        space = state_space(self.model, self.level)
        point = np.zeros(space.size + space.disturbances)
        point[space.state], point[space.unknowns] = last.state.ravel(), last.unknowns
        forecast_start = ForecastStart(
            weight=1.0,
            space=space,
            start=last.seen - 1,
            steps=space.steps,
            seen=1,
            mean=point,
            covariance=np.zeros((len(point),) * 2),
            later_spread=np.zeros(space.disturbances),
        )
        return [forecast_start]
