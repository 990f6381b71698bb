"""How a driver revises its beliefs from what it sees."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Learning(NamedTuple):
    """A driver moves its belief about a car's target by how far that car's steering differs from what it expected."""

    rate_per_second: Any
    steering_gain: Any  # m/s² of lateral acceleration for each metre to a target
    targets: Any  # the lowest and highest that can be believed
    dt: Any

    def learnt(self, believed: Any, surprise: Any, steps: Any = 1, arrays: Any = jnp) -> Any:
        """After the other car steered by `surprise` more than expected, for so many steps. `arrays` may be NumPy."""
        share = 1 - arrays.exp(-self.rate_per_second * self.dt * steps)
        return arrays.clip(believed + share * surprise / self.steering_gain, *self.targets)

    def revised(self, beliefs: Array, expected: Array, controls: Array) -> Array:
        return beliefs.at[..., 0].set(self.learnt(beliefs[..., 0], controls[None, :, 0] - expected[..., 0]))
