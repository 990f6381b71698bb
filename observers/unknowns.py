"""What an observer does not know at the start: the first state, and the numbers that fill the beliefs."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..games.bounds import constant_bounds
from ..games.parameters import ParameterLayout
from ..games.preparation import problem_of
from ..games.problem import Problem
from ..planners.loop import roll_out
from ..planners.model import Model, first_plan_step, per_parameter

_FIT_STEPS = 8
_LEAST_CONTROL_SPAN = 1e-6


class Tying(NamedTuple):
    """`beliefs = unknowns[places]`. At level 1 a column of the beliefs is one unknown; at level 2 each entry is."""

    places: np.ndarray
    parameter: np.ndarray  # for each unknown: which of the game's parameters, flattened, it is a value of
    holder: np.ndarray  # for each unknown: the player who holds it
    is_belief: np.ndarray  # for each unknown: whether it is about another player
    truth: np.ndarray  # for each of the game's parameters, flattened: the unknown that is its true value
    wishes: np.ndarray  # (holder, about, parameter): `places`, without the traits
    own_of: list[np.ndarray]  # for each player: the unknowns that are its own wishes
    beliefs_of: list[np.ndarray]  # for each player: the unknowns that are its beliefs, if it plays
    traits: np.ndarray  # the unknowns that are traits
    trait_places: np.ndarray  # (player, trait): which of `traits` it is
    mistakes: np.ndarray  # times the unknowns: each belief, less the truth


def tying(model: Model, level: int) -> Tying:
    players = model.game.players
    common = per_parameter(model, "common_knowledge", model.common_knowledge).reshape(players, -1) > 0
    size = common.shape[1]
    first_trait = size - len(model.traits)
    imagining, about, column = np.indices((players, players, size))
    holder = np.where((level == 1) | common, about, imagining)
    for index, trait in enumerate(model.traits, first_trait):
        if trait.scope != "player":
            holder[..., index] = about[..., index] = imagining[..., index] if trait.scope == "private" else 0

    parameter = about * size + column
    _, first, places = np.unique(holder * common.size + parameter, return_index=True, return_inverse=True)
    places = places.reshape(holder.shape)
    is_trait = column.ravel()[first] >= first_trait
    parameter, holder, is_belief = (array.ravel()[first] for array in (parameter, holder, holder != about))
    own = places[np.arange(players), np.arange(players)]
    traits = np.flatnonzero(is_trait)
    acted_on = is_belief & ~np.isin(holder, model.outsiders)
    beliefs, every = np.flatnonzero(acted_on), np.eye(len(holder))
    return Tying(
        places=places.reshape(model.belief_shape),
        parameter=parameter,
        holder=holder,
        is_belief=is_belief,
        truth=own.ravel(),
        wishes=places[..., :first_trait],
        own_of=[np.flatnonzero((holder == player) & ~is_belief & ~is_trait) for player in range(players)],
        beliefs_of=[np.flatnonzero((holder == player) & acted_on) for player in range(players)],
        traits=traits,
        trait_places=np.searchsorted(traits, own[:, first_trait:]),
        mistakes=every[beliefs] - every[own.ravel()[parameter[beliefs]]],
    )


def prior_range(model: Model, first_state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(lower, upper) of the game's parameters, flattened."""
    lower, upper = model.bounds
    if model.prior_range is not None:
        least = 0.05 * (upper - lower)
        near_lower, near_upper = (
            ParameterLayout.of(model.game.parameter_shape).broadcast("prior_range", side, (model.game.players,))
            for side in model.prior_range(first_state)
        )
        lower, upper = np.clip(near_lower, lower, upper - least), np.clip(near_upper, lower + least, upper)
    return lower.ravel(), upper.ravel()


@jax.jit
def _observations_and_slopes(
    problem: Problem, sensor: Partial, parameters: Array, first_step: Array, unknowns: Array
) -> tuple[Array, Array]:
    layout = problem.layout

    def seen(unknowns: Array) -> Array:
        state = unknowns[: layout.states].reshape(layout.state_shape)
        controls = unknowns[layout.states :].reshape(-1, layout.players, layout.control_size)
        later = roll_out(problem.starting_at(first_step), state, controls, parameters)
        return jax.vmap(sensor)(jnp.concatenate([state[None], later])).ravel()

    return seen(unknowns), jax.jacfwd(seen)(unknowns)


def fit_first_state(
    model: Model, samples: np.ndarray, noise: np.ndarray, step: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The state at the first sample and its standard deviation, from the dynamics alone: any controls will do.

    `samples` is (steps, observation size), with NaN where missing, and begins at the episode's `step`.
    """
    game, steps = model.game, len(samples) - 1
    bounds = constant_bounds("control_bounds", game.control_bounds, game.control_shape, game.horizon - 1)
    span = np.maximum(bounds[:, 1].max(axis=0) - bounds[:, 0].min(axis=0), _LEAST_CONTROL_SPAN)
    mean, spread = (np.broadcast_to(np.asarray(a, float), game.state_shape).ravel() for a in model.state_prior)
    centre = np.append(mean, np.zeros(steps * span.size))
    scale = np.append(spread, np.tile(np.where(np.isfinite(span), span / 4, 1.0).ravel(), steps))
    weight = (np.isfinite(samples) / noise).ravel()
    target, unknowns = np.nan_to_num(samples).ravel(), centre
    predict = partial(
        _observations_and_slopes,
        problem_of(game),
        model.sensor,
        np.mean(model.bounds, axis=0).ravel(),
        first_plan_step(model, step),
    )
    for _ in range(_FIT_STEPS):
        with jax.enable_x64(True):
            seen, slopes = (np.nan_to_num(np.asarray(a)) for a in predict(unknowns))
        system = np.vstack([weight[:, None] * slopes, np.diag(1 / scale)])
        inverse = np.linalg.pinv(system)
        change = inverse @ np.append(weight * (target - seen), (centre - unknowns) / scale)
        unknowns = unknowns + change
        if np.linalg.norm(system @ change) < 1e-2:
            break
    return unknowns[: len(mean)].reshape(game.state_shape), np.linalg.norm(inverse[: len(mean)], axis=1)
