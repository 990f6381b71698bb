"""Level-2 play as a state-space model, one replanning interval at a time.

The hidden state is `s = [game state, unknowns, smooth observation errors, sensor offsets]`. An interval maps `s` and
its disturbances `w = [strays from the plans, drifts, pushes on the smooth errors]`, each of unit variance, to its
observations and the next `s`.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.linalg import block_diag

from ..games.equilibrium import solve_now
from ..games.game import Game
from ..games.newton import SKIP
from ..games.preparation import problem_of
from ..games.problem import Problem
from ..games.sensitivity import response_to
from ..planners.loop import Play, Rules, followed
from ..planners.model import Model, first_plan_step, per_parameter
from ..planners.unknowns import tying
from .filtering.smooth_error import STAGES, smooth_error

_REMEMBERED_RESPONSES = 1024
_FREE_CONTROLS = 0.5  # of the usual size: the standard deviation of a control at level 0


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


@lru_cache(maxsize=_REMEMBERED_RESPONSES)
def _response(game: Game, steps: int, inputs: bytes, mode: int, first_step: int) -> tuple[np.ndarray, int]:
    """One player's, to a state and its own row of beliefs. Hypotheses along one path share most of theirs."""
    problem, numbers = problem_of(game), np.frombuffer(inputs)
    if mode == SKIP:
        return np.zeros((steps, problem.layout.controls, 1 + len(numbers))), 0
    state, row = np.split(numbers, [problem.layout.states])
    result = solve_now(problem, state, row, mode, first_step=first_step)
    return response_to(problem, steps, numbers, result, first_step)


@partial(jax.jit, static_argnums=0)
def _advance(steps: int, problem: Problem, sensor: Partial, rules: Rules, inputs: Array, responses: Array) -> Array:
    """`inputs` is `[game state, beliefs, strays, the plan's first step]`, and `responses` are its players'.

    Columns: value, then Jacobian. Rows: the states after each step, the observations before each, and what has been
    learnt after each if players learn.
    """
    layout = problem.layout
    problem = problem.starting_at(inputs[-1])

    def play(inputs: Array) -> tuple[Array, Array]:
        state, beliefs, strays = jnp.split(inputs, (layout.states, layout.states + layout.players * layout.parameters))
        given = jnp.hstack([jnp.tile(state, (layout.players, 1)), beliefs.reshape(layout.players, -1)])
        changes = jnp.einsum("ksci,ki->ksc", responses[..., 1:], given - jax.lax.stop_gradient(given))
        expected = (responses[..., 0] + changes).reshape(layout.players, steps, layout.players, -1)
        state = state.reshape(layout.state_shape)
        beliefs = beliefs.reshape(layout.players, layout.players, -1)
        later, _ = followed(
            problem, rules, Play(0, state, beliefs), expected, strays.reshape(steps, layout.players, -1)
        )
        seen = jax.vmap(sensor)(jnp.concatenate([state[None], later.state[:-1]]))
        learnt = (later.beliefs - beliefs[None]).ravel() if rules.learning is not None else jnp.zeros(0)
        outputs = jnp.concatenate([later.state.ravel(), seen.ravel(), learnt])
        return outputs, outputs

    jacobian, value = jax.jacfwd(play, has_aux=True)(inputs[:-1])
    return jnp.hstack([value[:, None], jacobian])


class StateSpace:
    """The state-space model of `model` at one level. At level 0 nobody plays a game, and any controls will do.

    `state`, `unknowns`, `errors` and `offsets` are slices of `s`.
    """

    def __init__(self, model: Model, level: int) -> None:
        self.model = model
        self.tying = tying(model, max(level, 1))
        self.stray_size = model.straying.ravel()
        if level == 0:
            self.stray_size = np.maximum(self.stray_size, _FREE_CONTROLS * model.usual_controls)
        self._rules = Rules(
            model.modes if level else np.full_like(model.modes, SKIP), learning=model.learning if level == 2 else None
        )
        self.steps = model.replan_every
        self.observation_size = int(np.prod(model.observation_shape))
        self.lower, self.upper = (bound.ravel()[self.tying.parameter] for bound in model.bounds)
        spreads, times = map(model.per_observation, (model.correlated_noise, model.correlation_time))
        self._error_spreads = spreads
        self.smooth_errors = {int(k): smooth_error(np.exp(-model.dt / times[k])) for k in np.flatnonzero(spreads)}
        drift = per_parameter(model, "parameter_drift", model.parameter_drift).ravel() * np.sqrt(model.dt)
        # A drifting parameter takes every belief about it along, so drift opens no misunderstanding.
        self._drift = np.diag(drift)[self.tying.parameter][:, drift > 0]
        self.is_constant = ~(self._drift.any(axis=1) | (self.tying.is_belief & (self._rules.learning is not None)))

        layout = problem_of(model.game).layout
        offsets = self.observation_size if model.greatest_acceleration else 0
        self.state = slice(0, layout.states)
        self.unknowns = slice(self.state.stop, self.state.stop + len(self.tying.parameter))
        self.errors = slice(self.unknowns.stop, self.unknowns.stop + STAGES * len(self.smooth_errors))
        self.offsets = slice(self.errors.stop, self.errors.stop + offsets)
        self.size = self.offsets.stop
        self.strays = self.steps * layout.controls
        self.disturbances = self.strays + self._drift.shape[1] + self.steps * len(self.smooth_errors)

        plays = np.repeat(~np.isin(range(layout.players), model.outsiders), layout.control_size)
        self.is_stray = np.pad(np.tile(plays, self.steps), (0, self.disturbances - self.strays))  # from a plan

        self._game_inputs = self._inputs_from_point()
        self._linear = {steps: self._linear_part(steps) for steps in range(1, self.steps + 1)}

    def _inputs_from_point(self) -> np.ndarray:
        """The matrix that takes `[s, w]` to `[game state, beliefs, strays]`."""
        every = np.eye(self.size + self.disturbances)
        strays = np.tile(self.stray_size, self.steps)[:, None] * every[self.size : self.size + self.strays]
        return np.vstack([every[self.state], every[self.unknowns][self.tying.places.ravel()], strays])

    def _linear_part(self, steps: int) -> np.ndarray:
        """All of an interval's Jacobian that does not go through the game."""
        every = np.eye(self.size + self.disturbances)
        drifts, pushes = np.split(every[self.size + self.strays :], [self._drift.shape[1]])
        after = every[: self.size].copy()
        after[self.state] = 0.0
        after[self.unknowns] += np.sqrt(steps) * self._drift @ drifts
        seen = np.zeros((steps, self.observation_size, len(every)))
        if self.model.greatest_acceleration:
            seen += every[self.offsets]
        for count, (coordinate, low_pass) in enumerate(self.smooth_errors.items()):
            error = after[self.errors][STAGES * count :][:STAGES]
            for step in range(steps):
                seen[step, coordinate] += self._error_spreads[coordinate] * error[-1]
                error[:] = low_pass.transition @ error + np.outer(low_pass.push, pushes[count * self.steps + step])
        return np.vstack([*seen, after])

    def first_errors(self, noise_scale: float) -> np.ndarray:
        """The covariance of all that follows the unknowns in the first `s`."""
        errors = [min(noise_scale, 1.0) ** 2 * error.covariance for error in self.smooth_errors.values()]
        return block_diag(*errors, np.zeros((self.size - self.offsets.start,) * 2))

    def variances(self, noise_scale: float) -> np.ndarray:
        """Of `w`. A scale above 1 loosens how players follow their plans; one below tightens every disturbance."""
        return _variances(self, noise_scale)

    def interval(self, start: np.ndarray, disturbances: np.ndarray, steps: int, time: int) -> Interval:
        """Solve each player's game once, at `start` and the episode's step `time`, and follow the plans for `steps`."""
        model, states = self.model, self.state.stop
        point = np.concatenate([start, disturbances])
        inputs = self._game_inputs @ point
        # Drift may carry an unknown past its bounds, where the game need not be defined.
        beliefs = inputs[states : -self.strays].reshape(model.belief_shape)
        np.clip(beliefs, *model.bounds, out=beliefs)
        problem, first_step = problem_of(model.game), first_plan_step(model, time)
        with jax.enable_x64(True):
            players = zip(beliefs, self._rules.modes.tolist(), strict=True)
            found = [
                _response(model.game, self.steps, inputs[:states].tobytes() + row.tobytes(), mode, first_step)
                for row, mode in players
            ]
            responses, statuses = zip(*found, strict=True)
            inputs = np.concatenate([inputs, [first_step]])
            result = np.asarray(_advance(self.steps, problem, model.sensor, self._rules, inputs, np.array(responses)))
        played, slopes = result[:, 0], result[:, 1:] @ self._game_inputs

        observation_rows = self.steps * states + np.arange(steps * self.observation_size)
        last_state = (steps - 1) * states
        rows = np.concatenate([observation_rows, last_state + np.arange(states)])
        jacobian = self._linear[steps].copy()
        value = jacobian @ point
        value[: len(rows)] += played[rows]
        jacobian[: len(rows)] += slopes[rows]
        if self._rules.learning is not None:
            entries = np.flatnonzero(self.tying.is_belief[self.tying.places])
            learners = steps * self.observation_size + self.unknowns.start + self.tying.places.ravel()[entries]
            learnt = self.steps * (states + self.observation_size) + (steps - 1) * self.tying.places.size + entries
            value[learners] += played[learnt]
            jacobian[learners] += slopes[learnt]
        return Interval(
            steps=steps,
            point=point,
            value=value,
            jacobian=jacobian,
            offset=value - jacobian @ point,
            states=np.concatenate([start[:states], played[:last_state]]).reshape(steps, states),
            state_jacobian=slopes[:last_state],
            status=max(statuses),
        )

    def states_at(self, interval: Interval, point: np.ndarray) -> np.ndarray:
        """The interval's game states by its tangent, were it to start from `point`."""
        change = point - interval.point
        changes = np.append(change[self.state], interval.state_jacobian @ change)
        return interval.states + changes.reshape(interval.steps, -1)

    def bounded(self, points: np.ndarray) -> np.ndarray:
        """A copy, with the unknowns inside their bounds."""
        points = points.copy()
        points[..., self.unknowns] = np.minimum(np.maximum(points[..., self.unknowns], self.lower), self.upper)
        return points

    def seen(self, value: np.ndarray) -> np.ndarray:
        """The observations in an interval's value, as (steps, observation size)."""
        return value[: -self.size].reshape(-1, self.observation_size)

    def end(self, interval: Interval) -> np.ndarray:
        return interval.value[-self.size :]


@lru_cache(maxsize=512)
def _variances(space: StateSpace, noise_scale: float) -> np.ndarray:
    scaled = space.is_stray | (np.arange(space.disturbances) >= space.strays) & (noise_scale < 1)
    return np.where(scaled, noise_scale**2, 1.0)


def compile_together(spaces: Sequence[StateSpace], game_state: np.ndarray) -> None:
    """Play one interval in each, in threads: XLA can compile one game while Python traces another."""

    def play(space: StateSpace) -> None:
        start = np.pad(game_state.ravel(), (0, space.size - game_state.size))
        space.interval(start, np.zeros(space.disturbances), space.steps, 0)

    if len(spaces) > 1:
        with ThreadPoolExecutor(len(spaces)) as threads:
            list(threads.map(play, spaces))


state_space = lru_cache(maxsize=64)(StateSpace)
