"""A game in the form that compiled code takes: a static layout and one vector of numbers.

A stage is `z = [controls, state]`, flattened. Its rows are its bounds and its constraints' values.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

_PROBES = 8


@dataclass(frozen=True)
class Layout:
    players: int
    horizon: int
    state_shape: tuple[int, ...]
    control_size: int
    parameter_shape: tuple[int, ...]
    constraint_sizes: tuple[int, ...]
    constraint_players: tuple[int | None, ...]

    @property
    def shared_state(self) -> bool:
        return len(self.state_shape) == 1

    @property
    def states(self) -> int:
        return math.prod(self.state_shape)

    @property
    def controls(self) -> int:
        return self.players * self.control_size

    @property
    def variables(self) -> int:
        return self.controls + self.states

    @property
    def costates(self) -> int:
        return self.players * self.state_shape[-1]

    @property
    def parameters(self) -> int:
        return self.players * math.prod(self.parameter_shape)

    def split(self, z: Array) -> tuple[Array, Array]:
        """(state, controls) of one stage or many, in the shapes that the game's functions use."""
        lead = z.shape[:-1]
        return (
            z[..., self.controls :].reshape(*lead, *self.state_shape),
            z[..., : self.controls].reshape(*lead, self.players, self.control_size),
        )

    @cached_property
    def condition_player(self) -> np.ndarray:
        """Whose each stationarity condition is: one for each control, then one for each costate."""
        players = np.arange(self.players)
        return np.concatenate([np.repeat(players, self.control_size), np.repeat(players, self.state_shape[-1])])

    @cached_property
    def binds(self) -> np.ndarray:
        """(player, constraint row): 1 where the row binds the player."""
        owners = [[owner in (None, player) for owner in self.constraint_players] for player in range(self.players)]
        return np.repeat(np.array(owners, float), np.array(self.constraint_sizes, int), axis=1)


class Functions(NamedTuple):
    dynamics: tuple[Partial, ...]
    costs: tuple[Partial, ...]
    terminal_costs: tuple[Partial, ...]
    constraints: tuple[Partial, ...]


class Rows(NamedTuple):
    """One number for each row: (step, lower or upper, variable) for bounds, (step, row) for constraints."""

    bounds: Any
    constraints: Any


class Model(NamedTuple):
    """A problem's numbers, unpacked. `live` is 1 where a row applies; `floor` and `cap` bound its multiplier."""

    functions: Functions
    bounds: Any
    live: Rows
    floor: Rows
    cap: Rows


@dataclass(frozen=True, eq=False)
class Structure:
    """All that compiled code depends on. Equal structures are one object, so comparing them is free."""

    layout: Layout
    tree: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]


_intern = cache(Structure)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The numbers travel as one array because a call from Python pays for each argument."""

    numbers: Array
    structure: Structure = field(metadata={"static": True})

    @property
    def layout(self) -> Layout:
        return self.structure.layout

    def unpack(self) -> Model:
        leaves, start = [], 0
        for shape, dtype in self.structure.leaves:
            leaves.append(self.numbers[start : start + math.prod(shape)].reshape(shape).astype(dtype))
            start += math.prod(shape)
        return jax.tree.unflatten(self.structure.tree, leaves)


def next_state(layout: Layout, functions: Functions, z: Array) -> Array:
    state, controls = layout.split(z)
    if layout.shared_state:
        return jnp.asarray(functions.dynamics[0](state, controls), float)
    return jnp.concatenate([jnp.asarray(f(state[i], controls[i]), float) for i, f in enumerate(functions.dynamics)])


def constraint_values(layout: Layout, functions: Functions, z: Array) -> Array:
    values = [jnp.asarray(f(*layout.split(z)), float).ravel() for f in functions.constraints]
    return jnp.concatenate(values) if values else jnp.zeros(0)


def build_problem(
    layout: Layout,
    functions: Functions,
    *,
    lower: np.ndarray,
    upper: np.ndarray,
    applies: np.ndarray,
    equality: np.ndarray,
    penalty: float,
) -> Problem:
    bounds = np.stack([lower, upper])
    variables, constraints = np.split(_steerable_rows(layout, functions), [layout.variables], axis=1)
    live = Rows(1.0 * (np.isfinite(bounds) & variables[:, None]), 1.0 * (applies & constraints))
    far = 1e30  # A finite stand-in keeps the arithmetic on unbounded rows free of NaN.
    # Control bounds can always be met, so they are never relaxed.
    bound_cap = np.where(np.arange(layout.variables) < layout.controls, far, penalty)
    cap = Rows(bound_cap[None, None], np.full((1, len(equality)), float(penalty)))
    floor = Rows(np.zeros((1, 1, 1)), np.where(equality, -float(penalty), 0.0)[None])
    model = Model(functions, np.clip(bounds, -far, far), live, floor, cap)
    leaves, tree = jax.tree.flatten(model)
    arrays = [np.asarray(leaf) for leaf in leaves]
    structure = _intern(layout, tree, tuple((array.shape, array.dtype) for array in arrays))
    return Problem(jax.device_put(np.concatenate([array.ravel() for array in arrays], dtype=float)), structure)


def _steerable_rows(layout: Layout, functions: Functions) -> np.ndarray:
    """Which variables and constraint rows the controls can move at each step. The start fixes the rest."""
    random = np.random.default_rng(0)
    points = random.normal(size=(_PROBES, layout.horizon, layout.variables))
    points[::2] = np.abs(points[::2])
    pushes = random.normal(size=(_PROBES, layout.horizon, layout.controls))
    pushes[:, -1] = 1.0
    reached, direct = (np.any(np.asarray(a) != 0, axis=0) for a in _probe(layout, functions, points, pushes))
    # The last stage has no controls, so a row that reads them does not exist there.
    reached[-1] &= ~direct[-1]
    # A row that no probe moved may be flat only there, as a hinge is.
    unknown = ~reached.any(axis=0) & ~direct.any(axis=0)
    return reached | unknown


@jax.jit(static_argnums=0)
def _probe(layout: Layout, functions: Functions, points: Array, pushes: Array) -> tuple[Array, Array]:
    def rows(z: Array) -> Array:
        return jnp.concatenate([z, constraint_values(layout, functions, z)])

    def stage(moved: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        z, push = inputs
        tangent = jnp.concatenate([push, moved])
        reached = jax.jvp(rows, (z,), (tangent,))[1]
        direct = jax.jvp(rows, (z,), (tangent.at[layout.controls :].set(0.0),))[1]
        moved = jax.jvp(lambda z: next_state(layout, functions, z), (z,), (tangent,))[1]
        return jnp.tanh(moved), (jnp.nan_to_num(reached), jnp.nan_to_num(direct))

    return jax.vmap(lambda *probe: jax.lax.scan(stage, jnp.zeros(layout.states), probe)[1])(points, pushes)
