"""The paper's projected gradient descent. The one module that uses jaxopt, which it loads at first use."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_STATIONARY = 1e-8  # the norm of the projected gradient


class Descent(NamedTuple):
    point: Any
    loss: Any
    extra: Any
    iterations: Any


def projected_descent(
    loss: Callable[[Any], tuple[Array, Any]],
    project: Callable[[Any], Any],
    start: Any,
    iterations: int,
    threshold: float,
    *,
    step: float = 0.0,
    accelerate: bool = False,
) -> Descent:
    """Descend until the loss is under `threshold` or stationary. `loss` returns (value, extra).

    With no `step`, a backtracking line search halves the step until the loss falls enough.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt announces that it is unmaintained
        import jaxopt

    def with_value(point: Any) -> tuple[Array, Any]:
        value, extra = loss(point)
        return value, (value, extra)

    solver = jaxopt.ProjectedGradient(
        with_value,
        lambda point, _: project(point),
        stepsize=step,
        acceleration=accelerate,
        has_aux=True,
        maxls=40,
        implicit_diff=False,
    )

    # An update reports on the point that it leaves, so the result lags one update behind.
    def advance(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        _, point, state = carry
        left = state.velocity if accelerate else point
        following, after = solver.update(point, state, None)
        if accelerate:  # Momentum that has carried the loss uphill is dropped.
            uphill = (state.iter_num > 0) & (after.aux[0] > state.aux[0])
            after = after._replace(
                velocity=jnp.where(uphill, following, after.velocity), t=jnp.where(uphill, 1.0, after.t)
            )
        return left, following, after

    def unfinished(carry: tuple[Any, Any, Any]) -> Array:
        state = carry[2]
        going = (state.iter_num <= iterations) & (state.aux[0] >= threshold) & (state.error > _STATIONARY)
        return (state.iter_num == 0) | going

    # The first state's `aux` would cost a second compilation of the loss, only to be overwritten.
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(with_value, start)[1])
    point, _, state = jax.lax.while_loop(
        unfinished, advance, (start, start, solver.init_state(start, None)._replace(aux=blank))
    )
    value, extra = state.aux
    return Descent(point, value, extra, state.iter_num - 1)
