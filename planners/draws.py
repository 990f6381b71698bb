"""Episodes' starts and beliefs, drawn from a model's priors in JAX."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..games.preparation import problem_of
from .model import Model
from .unknowns import Marginals, prior_range, tying


class Opening(NamedTuple):
    state: Any
    beliefs: Any  # (holder, about, numbers a player)


def _narrowed(model: Model, state: Array) -> Array:
    """`prior_range` is written for NumPy."""

    def ends(state: Any) -> np.ndarray:
        return np.array(prior_range(model, np.asarray(state, float)), state.dtype)

    shape = jax.ShapeDtypeStruct((2, model.bounds[0].size), state.dtype)
    return jax.pure_callback(ends, shape, state, vmap_method="sequential")[:, tying(model, 2).parameter]


class Priors(NamedTuple):
    """Of a model, as a pytree."""

    state_mean: Any
    state_spread: Any
    state_bounds: Any
    steady_rows: Any  # None if the model has no `steady_start`
    unknowns: Marginals
    narrowed: Partial | None  # the unknowns' ends, from the first state
    places: Any
    truth: Any  # for each unknown: the unknown that is its true value

    @classmethod
    def of(cls, model: Model) -> "Priors":
        problem, ties = problem_of(model.game), tying(model, 2)
        mean, spread = model.first_state_prior
        return cls(
            state_mean=mean,
            state_spread=problem.layout.remembering(model.visible(spread)),  # An episode starts from no controls.
            state_bounds=problem.layout.split(problem.unpack().definition.bounds[0])[0],
            steady_rows=model.steady_rows,
            unknowns=Marginals.of(model, 2, None, None),
            narrowed=None if model.prior_range is None else Partial(partial(_narrowed, model)),
            places=ties.places,
            truth=ties.truth,
        )

    def state(self, key: Array) -> Array:
        """Within the game's constant bounds. Where play may start steadily, it does so half the time."""
        for_state, for_slack, for_choice = jax.random.split(key, 3)
        state = self.state_mean + self.state_spread * jax.random.normal(for_state, self.state_mean.shape)
        if (rows := self.steady_rows) is not None:
            cross = rows * self.state_spread.reshape(1, -1) ** 2
            gain = jnp.linalg.solve(cross @ rows.T + jnp.eye(len(rows)), cross).T
            pull = gain @ (jax.random.normal(for_slack, (len(rows),)) - rows @ state.ravel())
            state += jax.random.bernoulli(for_choice) * pull.reshape(state.shape)
        return jnp.clip(state, *self.state_bounds)

    def beliefs(self, key: Array, state: Array, is_level_two: Any) -> Array:
        """At level 1 each belief is true. At level 2 each is drawn from the prior of what it is about."""
        for_flat, for_normal = jax.random.split(key)
        lower, upper, centre, scale = map(jnp.asarray, self.unknowns)
        if self.narrowed is not None:
            lower, upper = self.narrowed(state)
        is_normal = jnp.isfinite(scale) & (scale > 0)
        mean, spread = jnp.where(is_normal, centre, lower), jnp.where(is_normal, scale, 1.0)
        normal = mean + spread * jax.random.truncated_normal(
            for_normal, (lower - mean) / spread, (upper - mean) / spread
        )
        flat = jax.random.uniform(for_flat, lower.shape, minval=lower, maxval=upper)
        unknowns = jnp.where(is_normal, normal, jnp.where(scale == 0, centre, flat))
        return jnp.where(is_level_two, unknowns, unknowns[self.truth])[self.places]

    def opening(self, key: Array, is_level_two: Any) -> Opening:
        for_state, for_beliefs = jax.random.split(key)
        state = self.state(for_state)
        return Opening(state, self.beliefs(for_beliefs, state, is_level_two))
