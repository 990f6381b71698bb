"""How players revise their beliefs, which are (holder, about, numbers a player).

A rule is what a simulation's players do. An observer cannot know the rule, and so allows for any learner whose belief
closes in on the truth: in a time `t` it loses the share `1 - exp(-rate t)` of its error, smoothly or by the chance of
one leap, and it wanders a little on the way.
"""

import inspect
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..games.small_matrices import eliminate

LEARNERS = 0.3  # of players, before any data
RATE_SPREAD = 1.0  # the standard deviation of the logarithm of an unknown rate
SUDDEN_SHARE = 0.5  # of learners: those who come round in one leap
WANDER = 0.05  # of a parameter's range: the standard deviation of a learner's belief about the truth, in the long run


class LearningRule(Protocol):
    """How players revise their beliefs from one another's controls. It must be a JAX pytree."""

    def revised(self, beliefs: Array, expected: Array, controls: Array) -> Array:
        """The beliefs a step later. `expected[i][j]` is the control that player i expected of player j.

        If it takes `state` too, it is given the state in which those controls were applied.
        """


def revised_by(rule: Any, beliefs: Array, expected: Array, controls: Array, **optional: Any) -> Array:
    asked = inspect.signature(rule.revised).parameters
    return rule.revised(beliefs, expected, controls, **{name: optional[name] for name in optional if name in asked})


def rate_of(rule: LearningRule | None) -> Any:
    """A second. NaN for a user's own rule."""
    return 0.0 if rule is None else getattr(rule, "rate_per_second", np.nan)


class BestExplanation(NamedTuple):
    """A player moves its belief about another towards the value that best explains that player's controls.

    That value is one damped Gauss-Newton step away, by the slopes of the equilibrium that the player imagines.
    """

    rate_per_second: Any
    dt: Any
    bounds: Any  # (lower or upper, N, numbers a player)
    ranges: Any  # (N, numbers a player); 0 for what nobody is wrong about
    resolution: Any  # (N, control size): a surprise this small says little

    def revised(self, beliefs: Array, expected: Array, controls: Array, *, slopes: Array, age: Any) -> Array:
        """`slopes` are of `expected`, by the holder's row of beliefs. The plans were made `age` steps ago."""
        players, size = beliefs.shape[1:]
        by_own = jnp.einsum("ijcjp->ijcp", slopes.reshape(*expected.shape, players, size))
        scaled = by_own * self.ranges[None, :, None] / self.resolution[None, ..., None]
        surprise = (controls[None] - expected) / self.resolution[None]
        steps = jax.vmap(jax.vmap(_damped_step))(scaled, surprise).clip(-1, 1) * self.ranges[None]
        # An old plan still expects what was believed then, so part of the step has been taken.
        kept = jnp.exp(-self.rate_per_second * self.dt)
        moved = (beliefs + (1 - kept) * kept**age * steps).clip(*self.bounds[:, None])
        return jnp.where(self.ranges[None] > 0, moved, beliefs)


def _damped_step(slopes: Array, surprise: Array) -> Array:
    size = slopes.shape[1]
    system = slopes.T @ jnp.column_stack([slopes, surprise]) + jnp.eye(size, size + 1)
    return eliminate(system, size)[0][:, -1]


def closed_in(key: Array, beliefs: Array, shares: Array, is_sudden: Array, ranges: np.ndarray) -> Array:
    """A step later, for the learners that an observer allows for. Each holder loses its share of its errors."""
    for_leaps, for_wander = jax.random.split(key)
    players = np.arange(len(beliefs))
    lost = jnp.where(is_sudden, jax.random.bernoulli(for_leaps, shares), shares)[:, None, None]
    wander = WANDER * ranges * jnp.sqrt(shares * (2 - shares))[:, None, None]
    change = lost * (beliefs[players, players][None] - beliefs) + wander * jax.random.normal(for_wander, beliefs.shape)
    return jnp.where((ranges > 0) & (players[:, None] != players)[..., None], beliefs + change, beliefs)
