"""Level-2 play as a state-space model, one replanning interval at a time.

The hidden state is `s = [game state, unknown beliefs, smooth observation error]`. An interval maps `s` and its
disturbances `w`, of unit variance, to its observations and the next `s`.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.linalg import solve_discrete_lyapunov

from ..games.preparation import problem_of
from ..games.problem import Problem
from ..games.sensitivity import SKIP
from ..planners.model import Model, first_plan_step, per_parameter
from ..planners.play import imagine, read_plans, roll_out, true_parameters
from .unknowns import tying

# The smooth error is white noise through this many low-pass filters, so that its acceleration is correlated too.
NOISE_ORDER = 3
# Each rung above zero multiplies the control noise by this. Each below divides it, the drift and the smooth error:
# a model of rough recordings would otherwise learn next to nothing from clean ones.
_RUNG_FACTOR = 5.0


class Interval(NamedTuple):
    """An interval, linearised at `point = [s, w]`. `value` is `[observations, next s]`."""

    steps: int
    point: np.ndarray
    value: np.ndarray
    jacobian: np.ndarray
    offset: np.ndarray  # the tangent's value at zero
    states: np.ndarray  # (steps, game state), each with its observation
    state_jacobian: np.ndarray
    status: int


@partial(jax.jit, static_argnums=0)
def _advance(steps: int, problem: Problem, sensor: Partial, modes: Array, inputs: Array) -> Array:
    """Columns: value, then Jacobian. Rows: the states after each step, the observations before each, the status."""
    layout, problem, inputs = problem.layout, problem.starting_at(inputs[-1]), inputs[:-1]

    def play(inputs: Array) -> tuple[Array, Array]:
        state, beliefs, strays = jnp.split(inputs, (layout.states, layout.states + layout.players * layout.parameters))
        state = state.reshape(layout.state_shape)
        beliefs = beliefs.reshape(layout.players, layout.players, -1)
        plans = read_plans(layout, imagine(problem, state, beliefs, modes), modes)
        planned = plans.own_controls[:steps] * (modes != SKIP)[None, :, None]
        later = roll_out(problem, state, planned + strays.reshape(planned.shape), true_parameters(beliefs))
        seen = jax.vmap(sensor)(jnp.concatenate([state[None], later[:-1]]))
        outputs = jnp.concatenate([later.ravel(), seen.ravel(), plans.status.max()[None]])
        return outputs, outputs

    jacobian, value = jax.jacfwd(play, has_aux=True)(inputs)
    return jnp.hstack([value[:, None], jacobian])


def smooth_error(spread: float, time_constant: float, dt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Transition, input and stationary covariance of a filter whose first state has this standard deviation."""
    kept = np.exp(-dt / time_constant)
    transition = kept * np.eye(NOISE_ORDER) + (1 - kept) * np.eye(NOISE_ORDER, k=1)
    push = np.eye(NOISE_ORDER)[-1]
    covariance = solve_discrete_lyapunov(transition, np.outer(push, push))
    gain = spread / np.sqrt(covariance[0, 0])
    return transition, gain * push, gain**2 * covariance


class ClosedLoop:
    """The state-space model at one level."""

    def __init__(self, model: Model, level: int) -> None:
        self.model, self.tying, self.steps = model, tying(model, level), model.replan_every
        game, layout = model.game, problem_of(model.game).layout
        self.sights = int(np.prod(model.observation_shape))
        spreads, times = map(model.per_observation, (model.correlated_noise, model.correlation_time))
        self._errors = {int(k): smooth_error(spreads[k], times[k], model.dt) for k in np.flatnonzero(spreads)}
        drift = per_parameter(model, "parameter_drift", model.parameter_drift).ravel() * np.sqrt(model.dt)
        # A drifting parameter takes every belief about it along, so drift opens no misunderstanding.
        self._drift = np.diag(drift)[self.tying.parameter][:, drift > 0]
        self.state = slice(0, layout.states)
        self.unknowns = slice(layout.states, layout.states + len(self.tying.parameter))
        self.size = self.unknowns.stop + NOISE_ORDER * len(self._errors)
        self.strays = self.steps * layout.controls
        self.disturbances = self.strays + self._drift.shape[1] + self.steps * len(self._errors)
        self.lower, self.upper = (bound.ravel()[self.tying.parameter] for bound in model.bounds)
        plays = np.tile(np.repeat(~np.isin(range(game.players), model.outsiders), game.control_size), self.steps)
        self.variances = {
            rung: _RUNG_FACTOR ** (2 * rung * np.append(plays, [rung < 0] * (self.disturbances - self.strays)))
            for rung in range(-2 if self._errors else 0, 5)
        }
        holder, is_belief = self.tying.holder, self.tying.is_belief
        self.own_of = [np.flatnonzero((holder == player) & ~is_belief) for player in range(game.players)]
        self.beliefs_of = [
            np.flatnonzero((holder == player) & is_belief & (player not in model.outsiders))
            for player in range(game.players)
        ]
        beliefs, unknown = np.concatenate(self.beliefs_of), np.eye(len(holder))
        truths = self.tying.truth[self.tying.parameter[beliefs]]
        self.mistakes = unknown[beliefs] - unknown[truths]  # times the unknowns: each belief, less the truth
        every = np.eye(self.size + self.disturbances)
        stray_size = np.tile(np.broadcast_to(model.control_noise, game.control_shape).ravel(), self.steps)
        self._inputs = np.vstack(
            [
                every[self.state],
                every[self.unknowns][self.tying.places.ravel()],
                stray_size[:, None] * every[self.size : self.size + self.strays],
            ]
        )
        self._linear = {steps: self._linear_part(steps) for steps in range(1, self.steps + 1)}

    def _linear_part(self, steps: int) -> np.ndarray:
        """All of an interval's Jacobian that does not go through the game."""
        every = np.eye(self.size + self.disturbances)
        drifts, pushes = np.split(every[self.size + self.strays :], [self._drift.shape[1]])
        seen, after = np.zeros((steps, self.sights, len(every))), every[: self.size].copy()
        after[self.state] = 0.0
        after[self.unknowns] += np.sqrt(steps) * self._drift @ drifts
        for count, (sight, (transition, push, _)) in enumerate(self._errors.items()):
            error = after[self.unknowns.stop + NOISE_ORDER * count :][:NOISE_ORDER]
            for step in range(steps):
                seen[step, sight] = error[0]
                error[:] = transition @ error + np.outer(push, pushes[count * self.steps + step])
        return np.vstack([*seen, after])

    def error_covariances(self, rung: int = 0) -> list[np.ndarray]:
        return [_RUNG_FACTOR ** (2 * min(rung, 0)) * covariance for _, _, covariance in self._errors.values()]

    def interval(self, start: np.ndarray, disturbances: np.ndarray, steps: int, time: int) -> Interval:
        """Solve each player's game once, at `start` and the episode's step `time`, and follow the plans for `steps`."""
        model, point, n = self.model, np.concatenate([start, disturbances]), self.state.stop
        inputs = self._inputs @ point
        # Drift may carry an unknown past its bounds, where the game need not be defined.
        beliefs = inputs[n : -self.strays].reshape(model.belief_shape)
        np.clip(beliefs, *model.bounds, out=beliefs)
        inputs = np.append(inputs, first_plan_step(model, time))
        with jax.enable_x64(True):
            result = np.asarray(_advance(self.steps, problem_of(model.game), model.sensor, model.modes, inputs))
        played, slopes = result[:, 0], result[:, 1:] @ self._inputs
        sights, end = steps * self.sights, steps * n
        rows = np.concatenate([self.steps * n + np.arange(sights), np.arange(end - n, end)])
        jacobian = self._linear[steps].copy()
        value = jacobian @ point
        value[: sights + n] += played[rows]
        jacobian[: sights + n] += slopes[rows]
        states = np.concatenate([start[:n], played[: end - n]]).reshape(steps, n)
        return Interval(
            steps, point, value, jacobian, value - jacobian @ point, states, slopes[: end - n], int(played[-1])
        )

    def bounded(self, points: np.ndarray) -> np.ndarray:
        """A copy, with the unknowns inside their bounds."""
        points = points.copy()
        points[..., self.unknowns] = np.minimum(np.maximum(points[..., self.unknowns], self.lower), self.upper)
        return points

    def end(self, interval: Interval) -> np.ndarray:
        return interval.value[-self.size :]


closed_loop = lru_cache(maxsize=32)(ClosedLoop)
