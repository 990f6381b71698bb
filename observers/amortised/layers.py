"""The weights, and the distributions that they give."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .spec import NetworkSpec

MODES = 3  # normals for each unknown
WIDTH = 96  # of the memory; the other layers follow it
_BLOCKS = 2
_LOG_SPREADS = (-7.0, 2.0)  # in units of the prior's
_LEAST_MASS = 1e-4  # of a normal within the bounds
_HALVINGS = 18
_REACH = 5.0  # standard deviations beyond which a normal holds no quantile
_QUIET_START = 0.1  # scales the first weights of the outputs, so that training starts near the prior


def _normal_cdf(deviations: Array) -> Array:
    return 0.5 + 0.5 * jax.lax.erf(deviations * 0.5**0.5)


class Normals(NamedTuple):
    """For each unknown, a mixture of normals that are cut off at its bounds. The last axis is the mode's."""

    weights: Any
    means: Any
    spreads: Any
    lower: Any
    upper: Any

    def _below(self, values: Array) -> Array:
        return _normal_cdf((values[..., None] - self.means) / self.spreads)

    def _scaled_weights(self) -> Array:
        return self.weights / jnp.maximum(self._below(self.upper) - self._below(self.lower), _LEAST_MASS)

    def log_density(self, values: Array) -> Array:
        deviations = (values[..., None] - self.means) / self.spreads
        heights = jnp.log(self._scaled_weights() / self.spreads + np.finfo("f").tiny) - deviations**2 / 2
        return jax.nn.logsumexp(heights, axis=-1) - float(np.log(2 * np.pi)) / 2

    def ranks(self, values: Any) -> Array:
        """The probability of lying below these."""
        weights, first = self._scaled_weights(), self._below(self.lower)
        whole = (weights * (self._below(self.upper) - first)).sum(axis=-1)
        return jnp.clip((weights * (self._below(values) - first)).sum(axis=-1) / whole, 0.0, 1.0)

    def quantiles(self, shares: tuple[float, ...]) -> Array:
        """(unknown, share), by bisection."""
        weights, first = self._scaled_weights(), self._below(self.lower)
        wanted = (weights * (first + np.array(shares, "f")[:, None, None] * (self._below(self.upper) - first))).sum(-1)
        low = jnp.clip((self.means - _REACH * self.spreads).min(axis=-1), self.lower, self.upper)
        high = jnp.clip((self.means + _REACH * self.spreads).max(axis=-1), self.lower, self.upper)

        def halved(_: int, search: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, reach = search
            is_short = (weights * self._below(middle)).sum(axis=-1) < wanted
            return middle + jnp.where(is_short, reach, -reach), reach / 2

        start = jnp.broadcast_to((low + high) / 2, wanted.shape), (high - low) / 4
        return jax.lax.fori_loop(0, _HALVINGS, halved, start)[0].T


class Answer(NamedTuple):
    unknowns: Normals  # with a first axis for levels 1 and 2
    log_bayes_factor: Any
    forecast: Any  # (mean or log standard deviation, step, channel), in units of a filter's typical error


class Layers(eqx.Module):
    encoder: eqx.nn.Linear
    memory: eqx.nn.GRUCell
    predictor: eqx.nn.Linear  # small, as it runs at every sample even where no answer is read
    next_sample: eqx.nn.Linear
    trunk: list[eqx.nn.Linear]
    unknowns: eqx.nn.Linear
    evidence: eqx.nn.Linear
    forecast: eqx.nn.Linear

    def __init__(self, spec: NetworkSpec, features: int, width: int, key: Array) -> None:
        keys, channels, wide = iter(jax.random.split(key, 8 + _BLOCKS)), len(spec.noise), 3 * width // 2

        def linear(inputs: int, outputs: int, scale: float = 1.0) -> eqx.nn.Linear:
            layer = eqx.nn.Linear(inputs, outputs, dtype=jnp.float32, key=next(keys))
            return jax.tree.map(lambda weights: scale * weights, layer)

        self.encoder = linear(features, 2 * width // 3)
        self.memory = eqx.nn.GRUCell(2 * width // 3, width, dtype=jnp.float32, key=next(keys))
        self.predictor = linear(width + features, width // 2)
        self.next_sample = linear(width // 2, 2 * channels, _QUIET_START)
        self.trunk = [linear(width + features, wide), *(linear(wide, wide) for _ in range(_BLOCKS))]
        self.unknowns = linear(wide, 2 * len(spec.mean) * 3 * MODES, _QUIET_START)
        self.evidence = linear(wide, 1, _QUIET_START)
        self.forecast = linear(wide, 2 * spec.horizon * channels, _QUIET_START)

    def remembered(self, memory: Array, features: Array) -> Array:
        return self.memory(jax.nn.silu(self.encoder(features)), memory)

    def expected(self, memory: Array, features: Array) -> tuple[Array, Array]:
        """(mean, standard deviation) of the next sample, in units of the quick filter's own."""
        mean, log_spread = self.next_sample(jax.nn.silu(self.predictor(jnp.append(memory, features)))).reshape(2, -1)
        return mean, jnp.exp(jnp.clip(log_spread, *_LOG_SPREADS))

    def answer(self, spec: NetworkSpec, memory: Array, features: Array) -> Answer:
        hidden = jax.nn.silu(self.trunk[0](jnp.append(memory, features)))
        for block in self.trunk[1:]:
            hidden += jax.nn.silu(block(hidden))
        logits, shifts, log_spreads = self.unknowns(hidden).reshape(3, 2, -1, MODES)
        lower, upper, mean, spread = np.array([spec.lower, spec.upper, spec.mean, spec.spread], "f")
        unit = np.where(spread > 0, spread, upper - lower)[:, None]
        unknowns = Normals(
            jax.nn.softmax(logits),
            mean[:, None] + unit * (shifts + np.linspace(-1, 1, MODES, dtype="f")),
            unit * jnp.exp(jnp.clip(log_spreads - 0.5, *_LOG_SPREADS)),
            *(jnp.broadcast_to(bound, logits.shape[:-1]) for bound in (lower, upper)),
        )
        return Answer(unknowns, self.evidence(hidden)[0], self.forecast(hidden).reshape(2, spec.horizon, -1))
