"""Find an equilibrium by semismooth Newton steps on the MCP, from a first rollout: coasting, or the user's guess.

The first round solves the game with its constraints linearised about coasting. With convex costs that has one
solution, so the equilibrium that the second round then reaches does not hang on the luck of a line search. It is
the one nearest to coasting, saddles of the summed cost included.

Where Newton stalls, or ends at a point that some player could improve on, a continuation starts again from
coasting. Each of its rounds solves a smoothed, strongly convex game anchored at the last round's solution, until
neither aid is left. The cooperative selection is that continuation with a stricter test of curvature.

If all that fails, further attempts follow. They never run once an equilibrium is found, so they add equilibria and
change none.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .mcp import Anchor, Conditions, Point, Residual
from .riccati import least_pivot, newton_step
from .small_matrices import at_step, sum_of_squares

# A solve's modes. IMPARTIAL is NEAREST without the nudge, which tells players apart and so can decide a close contest.
SKIP, NEAREST, COOPERATIVE, IMPARTIAL = range(4)
TOLERANCE = 1e-8
LEAST_CURVATURE = -1e-6
_LINEARISED_TOLERANCE = 1.0
_NEWTON_STEPS = 30
_ROUNDS = 100
_SHORTEST_STEP = 1e-3
_REMEMBERED_MERITS = 4
_FIRST_PULL = 1.0
_FIRST_SMOOTHING = 30.0
_LEAST_SMOOTHING = 1e-12
_NUDGE = 1e-2  # of the controls: lets the continuation leave an exactly symmetric start
# Each attempt: whether it takes the cooperative test of curvature, and how far it shifts the first controls.
_ATTEMPTS = ((False, 0.0), (True, 0.0), (False, 1.0), (False, -1.0))


class Solution(NamedTuple):
    point: Point
    residual: Array
    iterations: Array
    is_nash: Array


class _Trial(NamedTuple):
    point: Point
    residual: Residual
    merit: Array
    length: Array


class _Iterate(NamedTuple):
    trial: _Trial
    merits: Array
    iterations: Array
    stalled: Array


class _Round(NamedTuple):
    solution: Solution
    pull: Array
    smoothing: Array
    rounds: Array


def _newton(conditions: Conditions, anchor: Anchor, tolerance: Array) -> _Iterate:
    """Newton steps from the anchor's point, with a non-monotone Armijo line search."""

    def evaluate(point: Point, length: Array) -> _Trial:
        residual = conditions.residual(point, anchor)
        return _Trial(point, residual, sum_of_squares(residual), length)

    def iterate(current: _Iterate) -> _Iterate:
        point = current.trial.point
        column = jax.tree.map(lambda part: part[..., None], current.trial.residual)
        system = conditions.linearise(point, anchor)
        step = newton_step(conditions, system, column, jnp.zeros((conditions.layout.states, 1)))

        def accepted(trial: _Trial) -> Array:
            return trial.merit <= (1 - 1e-4 * trial.length) * current.merits.max()

        def halve(trial: _Trial) -> _Trial:
            length = trial.length / 2
            return evaluate(jax.tree.map(lambda now, change: now + length * change[..., 0], point, step), length)

        untried = current.trial._replace(merit=jnp.asarray(np.nan), length=jnp.asarray(2.0))
        trial = jax.lax.while_loop(lambda trial: ~accepted(trial) & (trial.length > _SHORTEST_STEP), halve, untried)
        merits = jnp.concatenate([trial.merit[None], current.merits[:-1]])
        return _Iterate(trial, merits, current.iterations + 1, ~accepted(trial))

    def unfinished(current: _Iterate) -> Array:
        return (current.trial.merit > tolerance**2) & (current.iterations < _NEWTON_STEPS) & ~current.stalled

    start = evaluate(anchor.point, jnp.asarray(1.0))
    first = _Iterate(start, jnp.full(_REMEMBERED_MERITS, start.merit), jnp.asarray(0), jnp.asarray(False))
    return jax.lax.while_loop(unfinished, iterate, first)


def find_equilibrium(conditions: Conditions, guess: Point, mode: Array) -> Solution:
    """From the guess's first state, controls and duals.

    With the mode `SKIP`, return its rollout at once: under `vmap` a `cond` could not skip the work.
    """
    wanted, cooperative = mode != SKIP, mode == COOPERATIVE
    controls = conditions.layout.controls
    strict, shifts = map(jnp.asarray, zip(*_ATTEMPTS, strict=True))
    direction = np.random.default_rng(0).normal(size=controls)[None]

    def rolled_out(shift: Any) -> Point:
        return conditions.rolled_out(guess.z[0, controls:], guess.z[:, :controls] + shift * direction)

    def attempt(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
        count, earlier = carry
        first = count == 0
        shift, jointly = at_step((shifts, strict), count)
        duals = jax.tree.map(lambda part: jnp.where(first, part, 0.0), guess)
        start = duals._replace(z=rolled_out(shift).z)
        nudge = jnp.where(first & (mode == IMPARTIAL), 0.0, _NUDGE)
        found = _search(conditions, start, lambda: rolled_out(shift + nudge), cooperative | jointly, ~first, wanted)
        kept = jax.tree.map(lambda new, old: jnp.where(first | found.is_nash, new, old), found, earlier)
        return count + 1, kept._replace(iterations=earlier.iterations + found.iterations)

    def unfinished(carry: tuple[Array, Solution]) -> Array:
        count, solution = carry
        return (count == 0) | (wanted & ~solution.is_nash & (count < len(_ATTEMPTS)))

    return jax.lax.while_loop(unfinished, attempt, (jnp.asarray(0), _unsolved(guess)))[1]


def _unsolved(point: Point) -> Solution:
    return Solution(point, jnp.asarray(jnp.inf), jnp.asarray(0), jnp.asarray(False))


def _search(
    conditions: Conditions, start: Point, nudged: Callable[[], Point], cooperative: Array, aided: Array, wanted: Array
) -> Solution:
    """Plain Newton steps, and then the continuation from `nudged()`. If `aided`, the continuation alone."""

    def next_round(state: _Round) -> _Round:
        last, plain = state.solution, state.pull == 0
        linear = plain & (state.rounds == 0)
        anchor = Anchor(last.point, state.pull, state.smoothing, linear)
        tolerance = jnp.where(linear, _LINEARISED_TOLERANCE, jnp.maximum(TOLERANCE, 0.1 * state.smoothing))
        result = _newton(conditions, anchor, tolerance)
        point, merit = result.trial.point, result.trial.merit
        solved = merit <= tolerance**2

        def curves_upwards() -> Array:
            system = conditions.linearise(point, anchor, exact=state.smoothing == 0)
            return least_pivot(conditions, system, cooperative) > LEAST_CURVATURE

        good = jax.lax.cond(solved & ~linear, curves_upwards, lambda: linear & jnp.isfinite(merit))
        unaided = jax.lax.cond(plain, lambda: merit, lambda: sum_of_squares(conditions.residual(point, Anchor(point))))
        kept = jax.tree.map(lambda new, old: jnp.where(good, new, old), point, last.point)
        solution = Solution(
            jax.lax.cond(plain & ~good, nudged, lambda: kept),
            jnp.where(good & ~linear, jnp.sqrt(unaided), last.residual),
            last.iterations + result.iterations,
            good & ~linear & (unaided <= TOLERANCE**2) & (state.smoothing == 0) & (state.pull < -LEAST_CURVATURE),
        )
        pull = jnp.where(good, state.pull / 4, jnp.where(plain, _FIRST_PULL, state.pull * 3))
        harder = jnp.where(state.smoothing > _LEAST_SMOOTHING, state.smoothing / 10, 0.0)
        easier = jnp.where(solved, state.smoothing, jnp.clip(state.smoothing * 3, 1e-6, 100.0))
        smoothing = jnp.where(good, harder, jnp.where(plain, _FIRST_SMOOTHING, easier))
        return _Round(solution, pull, smoothing, state.rounds + 1)

    def unfinished(state: _Round) -> Array:
        return wanted & ~state.solution.is_nash & (state.rounds < _ROUNDS)

    aided |= cooperative
    first = _Round(_unsolved(start), aided * _FIRST_PULL, aided * _FIRST_SMOOTHING, jnp.asarray(0))
    return jax.lax.while_loop(unfinished, next_round, first).solution
