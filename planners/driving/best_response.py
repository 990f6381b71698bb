"""A driver's first control along one axis, where its cost is quadratic and nothing constrains it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def first_control_gains(horizon: int, dt: Array, position: Array, speed: Array, control: Array) -> Array:
    """For the cost `position (x - x*)² + speed (v - v*)² + control a²`, where x* moves at a steady speed u.

    The first control is these three gains times (x* - x, u - v, v* - v).
    """
    transition, push = np.eye(3) + dt * np.outer([1.0, 0, 0], [0, 1.0, 0]), -dt * np.array([0, 1.0, 1.0])
    stage = jnp.diag(jnp.array([position, 0.0, speed]))

    # Riccati's recursion, from beyond the last state.
    def back(to_go: Array, _: None) -> tuple[Array, Array]:
        gains = -(push @ to_go @ transition) / (control + push @ to_go @ push)
        return stage + transition.T @ to_go @ (transition + jnp.outer(push, gains)), gains

    return jax.lax.scan(back, jnp.zeros((3, 3)), length=horizon)[1][-1]
