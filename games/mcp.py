"""A game's KKT conditions as a mixed complementarity problem.

With stage variables z, costates mu and multipliers lam, player i's Lagrangian is the sum over stages of

    cost_i(z) - (the multipliers that bind i) . rows(z) + mu_i . (dynamics(z) - the next state).

A solution makes each Lagrangian stationary in the variables that its player moves, follows the dynamics, and has
`floor <= lam <= cap` complementary to `rows(z)`. A multiplier at its cap is an exact penalty on a violated row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .problem import Problem, Rows, constraint_values, next_state

SIDES = np.array([[1.0], [-1.0]])
# Keeps an active row's weight in the Newton matrix finite. It changes steps, not solutions.
_LEAST_COMPLIANCE = 1e-9


class Point(NamedTuple):
    """Every unknown, with a leading axis over steps. The last step's controls and costates stay zero."""

    z: Array
    costates: Array
    multipliers: Rows


class Anchor(NamedTuple):
    """An easier game near a point. Controls are pulled towards it with weight `pull`, `smoothing` rounds the
    corner of complementarity as a barrier does, and `linear` replaces the constraints by their tangents there."""

    point: Point
    pull: Any = 0.0
    smoothing: Any = 0.0
    linear: Any = False


class Residual(NamedTuple):
    stationarity: Array
    defect: Array
    rows: Rows


class Linearisation(NamedTuple):
    """The Newton matrix by stages. A row's equation reads `compliance * d lam + slope * d row = -residual`."""

    hessians: tuple[Array, ...]
    diagonal: Array
    dynamics: Array
    costate_effect: Array
    constraints: Array
    pull: Array
    weight: Rows
    compliance: Rows


def _fischer_burmeister(a: Array, b: Array, smoothing: Array) -> tuple[Array, Array, Array]:
    """A function that is zero where `a, b >= 0` and `a * b = smoothing`, and its two slopes."""
    norm = jnp.sqrt(a * a + b * b + (2 * smoothing + 1e-40))
    # The first form avoids cancellation when one argument dwarfs the other.
    value = jnp.where(a + b > 0, 2 * (a * b - smoothing) / (jnp.abs(a + b) + norm), a + b - norm)
    return value, 1 - a * (1 / norm), 1 - b * (1 / norm)


def _smooth_max(a: Array, b: Array, smoothing: Array) -> tuple[Array, Array]:
    """The larger of two numbers, with its corner rounded, and its slope by the first."""
    gap = jnp.abs(a - b)
    norm = jnp.sqrt(gap * gap + (4 * smoothing + 1e-40))
    extra = 2 * smoothing / (gap + norm)
    return jnp.maximum(a, b) + extra, jnp.where(a > b, 1 - extra / norm, extra / norm)


class Conditions:
    """The conditions of one game at given parameters."""

    def __init__(self, problem: Problem, parameters: Array) -> None:
        self.layout, self.model, self.parameters = problem.layout, problem.unpack(), parameters
        layout = self.layout
        self.last = np.arange(layout.horizon) == layout.horizon - 1
        origin = self.origin()
        self._cost_hessian = _hoisted(jax.jacfwd(self._cost_gradient), origin.z, self.last)
        self._dynamics_hessian = _hoisted(jax.jacfwd(self._costate_gradient), origin.z, origin.costates)
        self._dynamics_jacobians = _hoisted(self._dynamics_jacobian, origin.z)

    def origin(self) -> Point:
        layout = self.layout
        z, costates = (jnp.zeros((layout.horizon, layout.variables)), jnp.zeros((layout.horizon, layout.costates)))
        return Point(z, costates, jax.tree.map(jnp.zeros_like, self.model.live))

    def dynamics(self, z: Array) -> Array:
        return next_state(self.layout, self.model.functions, z)

    def constraints(self, z: Array) -> Array:
        return constraint_values(self.layout, self.model.functions, z)

    def coast(self, initial_state: Array, controls: Any) -> Point:
        """The rollout under these constant controls, clipped to their bounds, with zero duals."""
        controls = jnp.clip(controls, *self.model.bounds[:, : self.layout.controls])

        def step(state: Array, last: Array) -> tuple[Array, Array]:
            z = jnp.concatenate([jnp.where(last, 0.0, controls), state])
            return self.dynamics(z), z

        return self.origin()._replace(z=jax.lax.scan(step, initial_state.ravel(), self.last)[1])

    def by_condition(self, per_variable: Any) -> Array:
        """Rearrange the first axis from one entry a variable to one a stationarity condition."""
        m = self.layout.controls
        if not self.layout.shared_state:
            return per_variable
        return jnp.concatenate([per_variable[:m], *[per_variable[m:]] * self.layout.players])

    def _own_gradients(self, of_player: Callable[[int, Array], Array], z: Array) -> Array:
        """Each player's gradient of its own function, by the variables that it moves."""
        size, m, n = self.layout.control_size, self.layout.controls, self.layout.state_shape[-1]
        by_control, by_state = [], []
        for i in range(self.layout.players):
            gradient = jax.grad(lambda z, i=i: of_player(i, z))(z)
            start = m if self.layout.shared_state else m + i * n
            by_control.append(gradient[i * size : (i + 1) * size])
            by_state.append(gradient[start : start + n])
        return jnp.concatenate(by_control + by_state)

    def cost(self, player: int, z: Array, last: Array) -> Array:
        functions, own = self.model.functions, self.parameters[player]
        state, controls = self.layout.split(z)
        running = jnp.asarray(functions.costs[player](state, controls, own), float)
        if not functions.terminal_costs:
            return running
        return jnp.where(last, functions.terminal_costs[player](state, own), running)

    def _cost_gradient(self, z: Array, last: Array) -> Array:
        return self._own_gradients(lambda i, z: self.cost(i, z, last), z)

    def _costate_gradient(self, z: Array, costates: Array) -> Array:
        if not self.layout.shared_state:
            return jax.vjp(self.dynamics, z)[1](costates)[0]
        each = costates.reshape(self.layout.players, -1)
        return self._own_gradients(lambda i, z: (each[i] * self.dynamics(z)).sum(), z)

    def _constraint_gradient(self, z: Array, multipliers: Array) -> Array:
        if all(player is None for player in self.layout.constraint_players):
            return self.by_condition(jax.vjp(self.constraints, z)[1](multipliers)[0])
        binds = self.layout.binds
        return self._own_gradients(lambda i, z: (binds[i] * multipliers * self.constraints(z)).sum(), z)

    def _dynamics_jacobian(self, z: Array) -> tuple[Array, Array]:
        """The dynamics' Jacobian, and that of the stationarity conditions by the costates."""
        return jax.jacfwd(self.dynamics)(z), jax.jacfwd(self._costate_gradient, 1)(z, jnp.zeros(self.layout.costates))

    def rows(self, point: Point, anchor: Anchor) -> Rows:
        base = jnp.where(anchor.linear, anchor.point.z, point.z)
        value, change = jax.jvp(jax.vmap(self.constraints), (base,), (point.z - base,))
        return Rows(SIDES[None] * (point.z[:, None] - self.model.bounds[None]), value + change)

    def _complementarity(self, point: Point, anchor: Anchor, exact: Array | bool) -> tuple[Rows, Rows, Rows]:
        """Each row's residual, compliance and slope. With `exact` a row is either active or not."""

        def each(row: Array, multiplier: Array, live: Array, floor: Array, cap: Array) -> Any:
            smoothing = live * anchor.smoothing
            held, capped = _smooth_max(multiplier - cap, row, smoothing)
            a, b = jnp.where(live > 0, multiplier - floor, 0.0), jnp.where(live > 0, held, 1.0)
            value, by_a, by_b = _fischer_burmeister(a, b, smoothing)
            if exact is not False:
                by_a, by_b = jnp.where(exact, a <= b, by_a), jnp.where(exact, a > b, by_b)
                value = jnp.where(exact, jnp.minimum(a, b), value)
            return value, by_a + by_b * (capped + _LEAST_COMPLIANCE), by_b * (1 - capped)

        model = self.model
        parts = self.rows(point, anchor), point.multipliers, model.live, model.floor, model.cap
        values, compliances, slopes = map(Rows, *map(each, *parts))
        return values, compliances, slopes

    def residual(self, point: Point, anchor: Anchor, exact: Array | bool = False) -> Residual:
        layout, (z, costates, multipliers) = self.layout, point
        m = layout.controls
        base = jnp.where(anchor.linear, anchor.point.z, z)
        incoming = jnp.pad(costates[:-1], ((1, 0), (m, 0)))
        pulled = anchor.pull * (np.arange(layout.variables) < m)[None] * (z - anchor.point.z)
        gradient = (
            jax.vmap(self._cost_gradient)(z, self.last)
            + jax.vmap(self._costate_gradient)(z, costates)
            - jax.vmap(self._constraint_gradient)(base, multipliers.constraints)
            + jax.vmap(self.by_condition)(pulled + multipliers.bounds[:, 1] - multipliers.bounds[:, 0])
            - incoming
        )
        # The first state is given and the last controls do not exist.
        absent = np.zeros(gradient.shape, bool)
        absent[0, m:] = absent[-1, :m] = True
        defect = jnp.pad(jax.vmap(self.dynamics)(z[:-1]) - z[1:, m:], ((0, 1), (0, 0)))
        return Residual(jnp.where(absent, 0.0, gradient), defect, self._complementarity(point, anchor, exact)[0])

    def linearise(self, point: Point, anchor: Anchor, exact: Array | bool = False) -> Linearisation:
        z, costates, multipliers = point
        _, compliance, slope = self._complementarity(point, anchor, exact)
        weight = jax.tree.map(jnp.divide, slope, compliance)
        constraints = jax.vmap(jax.jacfwd(self.constraints))(jnp.where(anchor.linear, anchor.point.z, z))
        curving = jnp.where(anchor.linear, 0.0, -multipliers.constraints)
        hessians = (
            self._cost_hessian(z, self.last),
            self._dynamics_hessian(z, costates),
            jax.vmap(jax.jacfwd(self._constraint_gradient))(z, curving),
        )
        is_control = np.arange(self.layout.variables) < self.layout.controls
        diagonal = weight.bounds[:, 0] + weight.bounds[:, 1] + anchor.pull * is_control[None]
        pull = self.layout.binds[None, self.layout.condition_player] * jax.vmap(self.by_condition)(constraints.mT)
        dynamics, costate_effect = self._dynamics_jacobians(z)
        return Linearisation(hessians, diagonal, dynamics, costate_effect, constraints, pull, weight, compliance)


def _hoisted(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """`function` over all steps. If it ignores its arguments, as with linear dynamics, it is evaluated once."""
    try:
        constant = jax.vmap(function, out_axes=None)(*example)
    except ValueError:
        return jax.vmap(function)
    return lambda *_: jax.tree.map(lambda array: array[None], constant)
