"""The state at a recording's first sample, from the dynamics alone: any controls will do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..games.compiling import Call
from ..games.preparation import problem_of
from ..games.problem import Problem
from ..games.stored_programs import stored
from ..planners.loop import roll_out
from ..planners.model import Model, first_plan_step

_FIT_STEPS = 8
_OUTLIER = 5.0  # standard deviations from what the other samples predict
_LEAST_FREEDOM = 1e-6  # of a sample that the others say nothing about


class FirstState(NamedTuple):
    state: np.ndarray
    spread: np.ndarray  # flat
    misses: np.ndarray  # of each sample, in standard deviations from what the others predict


def _observations_and_slopes(
    problem: Problem, sensor: Partial, parameters: Array, first_step: Array, unknowns: Array
) -> Array:
    """Columns: value, then Jacobian."""
    layout = problem.layout

    def seen(unknowns: Array) -> Array:
        state = unknowns[: layout.states].reshape(layout.state_shape)
        controls = unknowns[layout.states :].reshape(-1, layout.players, layout.control_size)
        later = roll_out(problem.starting_at(first_step), state, controls, parameters)
        return jax.vmap(sensor)(jnp.concatenate([state[None], later])).ravel()

    slopes, values = jax.jacfwd(lambda unknowns: (seen(unknowns),) * 2, has_aux=True)(unknowns)
    return jnp.column_stack([values, slopes])


def prediction_call(model: Model, samples: int, step: int = 0, unknowns: np.ndarray | None = None) -> Call:
    """Of so many samples, from a first state and controls. Without those it is an example, to compile."""
    problem, parameters = problem_of(model.game), np.mean(model.bounds, axis=0).ravel()
    if unknowns is None:
        unknowns = np.zeros(problem.layout.states + (samples - 1) * problem.layout.controls)
    arguments = problem, model.sensor, parameters, np.int32(first_plan_step(model, step)), unknowns
    return Call(stored, (_observations_and_slopes, ()), arguments)


def fit_first_state(model: Model, samples: np.ndarray, noise: np.ndarray, step: int = 0) -> FirstState:
    """`samples` is (steps, observation size), with NaN where missing, and begins at the episode's `step`."""
    game, controls = model.game, np.tile(model.usual_controls, len(samples) - 1)
    mean, spread = map(np.ravel, model.first_state_prior)
    centre = np.append(mean, np.zeros(len(controls)))
    scale = np.append(spread, controls)
    weight = (np.isfinite(samples) / noise).ravel()
    unknowns = centre
    for _ in range(_FIT_STEPS):
        with jax.enable_x64(True):
            table = np.nan_to_num(prediction_call(model, len(samples), step, unknowns).result())
        seen, slopes = table[:, 0], table[:, 1:]
        wanted = model.unwrapped(np.nan_to_num(samples), seen.reshape(samples.shape)).ravel()
        system = np.vstack([weight[:, None] * slopes, np.diag(1 / scale)])
        errors = np.append(weight * (wanted - seen), (centre - unknowns) / scale)
        inverse = np.linalg.pinv(system)
        change = inverse @ errors
        unknowns = unknowns + change
        if np.linalg.norm(system @ change) < 1e-2:
            break
    freedom = np.maximum(1 - np.sum(system * inverse.T, axis=1), _LEAST_FREEDOM)
    misses = ((errors - system @ change) / np.sqrt(freedom))[: samples.size].reshape(samples.shape)
    state_spread = np.linalg.norm(inverse[: len(mean)], axis=1)
    return FirstState(unknowns[: len(mean)].reshape(problem_of(game).layout.state_shape), state_spread, misses)


def fit_past_outliers(model: Model, samples: np.ndarray, noise: np.ndarray) -> tuple[FirstState, np.ndarray]:
    """The fit without its outliers, and where they are. If a sample's worth does not mend it, none is blamed."""
    whole = found = fit_first_state(model, samples, noise)
    outlier = np.zeros(samples.shape, bool)
    while np.abs(found.misses).max() > _OUTLIER:
        if outlier.sum() == samples.shape[1]:
            return whole, np.zeros_like(outlier)
        outlier.flat[np.abs(found.misses).argmax()] = True
        found = fit_first_state(model, np.where(outlier, np.nan, samples), noise)
    return found, outlier
