"""Every operation that may go into one kernel, in JAX and in NumPy. Run alone, it prints the compiled path's errors.

Usage: python tests/operations.py SIZE... Each case takes two vectors with entries between 0.1 and 0.9.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from level2.games import jax_internals

UNARY = "abs arccos arcsin arctan cbrt cos cosh exp exp2 expm1 log log1p negative sin sinh sqrt square tan tanh"
BINARY = "add arctan2 divide fmod maximum minimum multiply power subtract"
COMPARISONS = "equal greater greater_equal less less_equal not_equal"

# Written once for both libraries, which `xp` stands for.
ALIKE = [
    *(lambda xp, x, y, name=name: getattr(xp, name)(x) for name in UNARY.split()),
    *(lambda xp, x, y, name=name: getattr(xp, name)(x, y) for name in BINARY.split()),
    *(lambda xp, x, y, name=name: xp.where(getattr(xp, name)(x, y), x, -y) for name in COMPARISONS.split()),
    lambda xp, x, y: xp.arctan(40 * (x - y)) + xp.arctan2(x - 0.5, y - 0.5) + xp.tanh(40 * (x - y)),
    lambda xp, x, y: xp.sin(99 * (x - y)) + xp.cos(99 * (x - y)) + xp.arcsin(x - y) + xp.arccos(x - y),
    lambda xp, x, y: xp.ceil(9 * x) + xp.floor(9 * y) * xp.sign(x - y) + x**3 + (9 * x).astype(int),
    lambda xp, x, y: xp.where(((x > 0.3) & ~(y > 0.6)) | ~xp.isfinite(xp.where(x > y, np.inf, y)), x, y),
    lambda xp, x, y: xp.stack([x.sum(), x.max(), y.min(), (x > 0.15).all() * y[0], (x > 0.85).any() * y[0]]),
    lambda xp, x, y: xp.concatenate([xp.pad(x, (1, 2))[::-1], xp.tile(y, 2)[1:], xp.arange(len(x)) * xp.copy(x)]),
    lambda xp, x, y: xp.split(xp.stack([x, y]).T.reshape(1, -1).squeeze(0), [1])[1] + xp.broadcast_to(x[0], (1,)),
]


def _filled(x, y):
    return lax.dynamic_update_slice(y, lax.dynamic_slice(x, (jnp.int32(x[0] * len(x)),), (1,)), (jnp.int32(0),))


# (in JAX, in NumPy)
CASES = [
    *((lambda x, y, case=case: case(jnp, x, y), lambda x, y, case=case: case(np, x, y)) for case in ALIKE),
    (lambda x, y: lax.rsqrt(x) + lax.logistic(9 * (x - y)), lambda x, y: x**-0.5 + 1 / (1 + np.exp(9 * (y - x)))),
    (lambda x, y: lax.clamp(0.3, x, 0.7) * lax.stop_gradient(y), lambda x, y: x.clip(0.3, 0.7) * y),
    (lambda x, y: jax.nn.relu(x - y), lambda x, y: np.maximum(x - y, 0)),
    (lambda x, y: jnp.subtract(*jnp.unstack(jnp.stack([x, y]))), lambda x, y: x - y),
    (_filled, lambda x, y: np.append(x[int(x[0] * len(x))], y[1:])),
    (
        lambda x, y: lax.cond(x[0] > y[0], jnp.arctan, jnp.exp, x),
        lambda x, y: np.arctan(x) if x[0] > y[0] else np.exp(x),
    ),
    (lambda x, y: lax.scan(lambda total, each: (total + each,) * 2, 0.0, x)[1], lambda x, y: np.cumsum(x)),
    (
        lambda x, y: lax.while_loop(lambda now: now[0] < 2, lambda now: (now[0] + 1, jnp.arctan(now[1])), (0, x))[1],
        lambda x, y: np.arctan(np.arctan(x)),
    ),
]


def values_and_derivatives(x, y):
    """Each case's value, and its derivative along a fixed direction."""
    return [jax.jvp(case, (x, y), (y, 1 - x)) for case, _ in CASES]


def primitives_in(jaxpr):
    inner = (getattr(value, "jaxpr", value) for each in jaxpr.eqns for value in jax.tree.leaves(each.params))
    return {each.primitive.name for each in jaxpr.eqns}.union(
        *(primitives_in(each) for each in inner if hasattr(each, "eqns"))
    )


def _as_one_kernel(x, y):
    return jax_internals.one_kernel(jax.jit(values_and_derivatives), x, y)


def _worst(ours, theirs):
    ours, theirs = np.concatenate(ours), np.concatenate(theirs)
    return float(np.max(np.abs(ours - theirs) / (1 + np.abs(theirs))))


def errors_at(size):
    """Of the values against NumPy's, and the derivatives against JAX's ordinary ones; in one kernel, and in many."""
    x, y = np.random.default_rng(size).uniform(0.1, 0.9, (2, size))
    expected = (
        [case(x, y) for _, case in CASES],
        [derivative for _, derivative in jax.jit(values_and_derivatives)(x, y)],
    )
    errors = []
    for function in (_as_one_kernel, values_and_derivatives):
        found = jax_internals.outermost_jit(function)(*jax.device_put((x, y), jax_internals.inline_device()))
        errors += map(_worst, zip(*found, strict=True), expected)
    return errors


if __name__ == "__main__":
    with jax.enable_x64(True):
        print(json.dumps([errors_at(int(size)) for size in sys.argv[1:]]))
