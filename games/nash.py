"""Check whether given controls are a local Nash equilibrium, without trusting the solver that found them."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy.linalg import null_space
from scipy.optimize import nnls

from .checks import finite_array
from .game import Game, problem_of
from .mcp import Anchor, Conditions
from .problem import Problem


@dataclass(frozen=True)
class NashCheck:
    """The first- and second-order conditions of each player's own problem, with the others' controls fixed.

    Attributes:
        is_nash: Whether every player passes all three tests below.
        violation: (players,) the largest violation of a constraint that binds the player.
        gradient: (players,) the norm of the part of its cost gradient that active constraints do not balance.
        curvature: (players,) its Lagrangian's least curvature along moves that keep binding constraints active.
    """

    is_nash: bool
    violation: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray

    def __bool__(self) -> bool:
        return self.is_nash


def _cost_and_rows(own: Array, player: int, problem: Problem, given: tuple[Array, Array, Array]) -> Array:
    state, parameters, controls = given
    layout, conditions = problem.layout, Conditions(problem, parameters)
    controls = controls.at[:, player].set(own.reshape(-1, layout.control_size))

    def step(state: Array, control: Array) -> tuple[Array, Array]:
        z = jnp.concatenate([control, state])
        return conditions.dynamics(z), z

    z = jax.lax.scan(step, state.ravel(), jnp.pad(controls.reshape(-1, layout.controls), ((0, 1), (0, 0))))[1]
    cost = jax.vmap(partial(conditions.cost, player))(z, conditions.last).sum()
    point = conditions.origin()._replace(z=z)
    return jnp.concatenate([cost[None], *(rows.ravel() for rows in conditions.rows(point, Anchor(point)))])


@partial(jax.jit, static_argnums=1)
def _derivatives(own: Array, player: int, problem: Problem, given: tuple, weights: Array) -> tuple[Array, ...]:
    values = partial(_cost_and_rows, player=player, problem=problem, given=given)
    return values(own), jax.jacfwd(values)(own), jax.hessian(lambda own: weights @ values(own))(own)


def check_nash(
    game: Game, initial_state: ArrayLike, parameters: ArrayLike, controls: ArrayLike, *, tolerance: float = 1e-5
) -> NashCheck:
    """Test `controls`, of shape (horizon - 1, players, control size). The result is truthy if they pass."""
    problem = problem_of(game, traced=True)
    given = (
        finite_array("initial_state", initial_state, game.state_shape),
        finite_array("parameters", parameters, (game.players, *game.parameter_shape)),
        finite_array("controls", controls, (game.horizon - 1, *game.control_shape)),
    )
    layout, results = problem.layout, []
    with jax.enable_x64(True):
        model = jax.tree.map(np.asarray, problem.unpack())
        equality = np.append(np.zeros(model.live.bounds.size, bool), np.tile(model.floor.constraints < 0, game.horizon))
        for player in range(game.players):
            own = given[2][:, player].ravel()
            live = np.append(model.live.bounds, model.live.constraints * layout.binds[player]) > 0
            weights = np.append(1.0, np.zeros(len(live)))
            values, slopes, _ = map(np.asarray, _derivatives(own, player, problem, given, weights))
            rows, normals = values[1:], slopes[1:]
            active = np.flatnonzero(live & (equality | (rows < tolerance)))
            # An equality's multiplier has either sign, so its normal enters twice.
            both = np.concatenate([active, active[equality[active]]])
            signs = np.where(np.arange(len(both)) < len(active), 1.0, -1.0)
            gradient = np.linalg.norm(slopes[0])
            if len(both):
                multipliers, gradient = nnls(normals[both].T * signs, slopes[0])
                np.add.at(weights, 1 + both, -signs * multipliers)
            hessian = np.asarray(_derivatives(own, player, problem, given, weights)[2])
            binding = active[equality[active] | (np.abs(weights[1 + active]) > tolerance)]
            free = null_space(np.vstack([normals[binding], np.zeros_like(own)]))
            curvature = np.linalg.eigvalsh(free.T @ hessian @ free).min(initial=np.inf)
            results.append((np.where(equality, np.abs(rows), -rows)[live].max(initial=0.0), gradient, curvature))
    violations, gradients, curvatures = np.array(results).T
    passes = (violations <= tolerance) & (gradients <= tolerance) & (curvatures >= -tolerance)
    return NashCheck(bool(passes.all()), violations, gradients, curvatures)
