"""Find an equilibrium by semismooth Newton steps on the MCP, from a first rollout: coasting, or the user's guess.

The first round solves the game with its constraints linearised about coasting. With convex costs that has one
solution, so the equilibrium that the second round then reaches does not hang on the luck of a line search. It is
the one nearest to coasting, saddles of the summed cost included.

Where Newton stalls, or ends at a point that some player could improve on, a continuation starts again from
coasting. Each of its rounds solves a smoothed, strongly convex game anchored at the last round's solution, until
neither aid is left. The cooperative selection is that continuation with a stricter test of curvature.

If all that fails, further attempts follow, within the budget. They never run once a feasible equilibrium is found, so
they add equilibria and change none.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .mcp import Anchor, Conditions, Point, Residual
from .problem import FAR
from .riccati import least_pivot, newton_step
from .small_matrices import at_step, sum_of_squares

# A solve's modes. IMPARTIAL is NEAREST without the nudge, which tells players apart and so can decide a close contest.
SKIP, NEAREST, COOPERATIVE, IMPARTIAL = range(4)
LEAST_CURVATURE = -1e-6
_LINEARISED_TOLERANCE = 1.0
_NEWTON_STEPS = 30
_ROUNDS = 100
_SHORTEST_STEP = 1e-3
_CREEPING = 0.1  # a step's length
_REMEMBERED_MERITS = 4
_FIRST_PULL = 1.0
_FIRST_SMOOTHING = 30.0
_LEAST_SMOOTHING = 1e-12
_AT_THE_CAP = 1 - 1e-6
_NUDGE = 1e-2  # of the controls: lets the continuation leave an exactly symmetric start
_LEAST_ALLOWANCE, _ALLOWED_SHARE = 450, 0.3  # one attempt may take so many steps, or so much of the budget


class _Attempt(NamedTuple):
    is_aided: Any = False  # whether it starts with the continuation
    is_cooperative: Any = False  # in its test of curvature
    shift: Any = 0.0  # of the first controls
    leaps: Any = 0  # in each round


_ATTEMPTS = (
    _Attempt(),
    _Attempt(leaps=3),
    _Attempt(is_aided=True, is_cooperative=True, leaps=1),
    _Attempt(is_aided=True, shift=1.0),
    _Attempt(is_aided=True, shift=-1.0),
)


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
    leaps: Array  # those that are left


class _Round(NamedTuple):
    solution: Solution
    best: Solution  # the least residual so far
    pull: Array
    smoothing: Array
    rounds: Array


def _newton(conditions: Conditions, anchor: Anchor, tolerance: Array, allowed: Array, leaps: Array) -> _Iterate:
    """Newton steps from the anchor's point, with a non-monotone Armijo line search.

    A line search cannot cross a jump in the user's functions, and creeps up to it. So up to `leaps` times, a step that
    came out very short is followed by one that is taken whole.
    """

    def evaluate(point: Point, length: Array) -> _Trial:
        residual = conditions.residual(point, anchor)
        return _Trial(point, residual, sum_of_squares(residual), length)

    def iterate(current: _Iterate) -> _Iterate:
        point = current.trial.point
        column = jax.tree.map(lambda part: part[..., None], current.trial.residual)
        system = conditions.linearise(point, anchor)
        step = newton_step(conditions, system, column, jnp.zeros((conditions.layout.states, 1)))

        leaping = (current.leaps > 0) & (current.trial.length < _CREEPING)

        def accepted(trial: _Trial) -> Array:
            return trial.merit <= (1 - 1e-4 * trial.length) * jnp.where(leaping, FAR, current.merits.max())

        def halve(trial: _Trial) -> _Trial:
            length = trial.length / 2
            return evaluate(jax.tree.map(lambda now, change: now + length * change[..., 0], point, step), length)

        untried = current.trial._replace(merit=jnp.asarray(np.nan), length=jnp.asarray(2.0))
        trial = jax.lax.while_loop(lambda trial: ~accepted(trial) & (trial.length > _SHORTEST_STEP), halve, untried)
        merits = jnp.concatenate([trial.merit[None], current.merits[:-1]])
        stalled = ~accepted(trial) & ((current.leaps == 0) | leaping)
        return _Iterate(trial, merits, current.iterations + 1, stalled, current.leaps - leaping)

    def unfinished(current: _Iterate) -> Array:
        return (current.trial.merit > tolerance**2) & (current.iterations < allowed) & ~current.stalled

    start = evaluate(anchor.point, jnp.asarray(1.0))
    first = _Iterate(start, jnp.full(_REMEMBERED_MERITS, start.merit), jnp.asarray(0), jnp.asarray(False), leaps)
    return jax.lax.while_loop(unfinished, iterate, first)


def find_equilibrium(conditions: Conditions, guess: Point, mode: Array) -> Solution:
    """From the guess's first state, controls and duals.

    With the mode `SKIP`, return its rollout at once: under `vmap` a `cond` could not skip the work.
    """
    wanted, cooperative = mode != SKIP, mode == COOPERATIVE
    controls = conditions.layout.controls
    attempts, budget = _Attempt(*map(jnp.asarray, zip(*_ATTEMPTS, strict=True))), conditions.budget
    allowance = jnp.maximum(_LEAST_ALLOWANCE, (_ALLOWED_SHARE * budget.iterations).astype(int))
    direction = np.random.default_rng(0).normal(size=controls)[None]

    def rolled_out(shift: Any) -> Point:
        return conditions.rolled_out(guess.z[0, controls:], guess.z[:, :controls] + shift * direction)

    def is_final(found: Solution) -> Array:
        """An equilibrium that leans on the penalty may have a feasible one beside it."""
        capped = jax.tree.map(
            lambda each, cap: jnp.abs(each) >= _AT_THE_CAP * cap, found.point.multipliers, conditions.cap
        )
        return found.is_nash & ~(budget.restores & (sum_of_squares([each.astype(float) for each in capped]) > 0))

    def attempt(carry: tuple[Array, Solution, Array]) -> tuple[Array, Solution, Array]:
        count, earlier, _ = carry
        first, its = count == 0, at_step(attempts, count)
        duals = jax.tree.map(lambda part: jnp.where(first, part, 0.0), guess)
        start = duals._replace(z=rolled_out(its.shift).z)
        nudge = jnp.where(first & (mode == IMPARTIAL), 0.0, _NUDGE)
        allowed = jnp.where(wanted, jnp.minimum(budget.iterations - earlier.iterations, allowance), 0)
        its = its._replace(is_cooperative=its.is_cooperative | cooperative)
        found = _search(conditions, start, lambda: rolled_out(its.shift + nudge), its, allowed)
        is_done = is_final(found)
        is_better = first | is_done | (~earlier.is_nash & (found.is_nash | (found.residual < earlier.residual)))
        kept = jax.tree.map(partial(jnp.where, is_better), found, earlier)
        return count + 1, kept._replace(iterations=earlier.iterations + found.iterations), is_done

    def unfinished(carry: tuple[Array, Solution, Array]) -> Array:
        count, solution, is_done = carry
        has_hope = (count < len(_ATTEMPTS)) & (solution.iterations < budget.iterations)
        return (count == 0) | (wanted & ~is_done & has_hope)

    return jax.lax.while_loop(unfinished, attempt, (jnp.asarray(0), unsolved(guess), jnp.asarray(False)))[1]


def unsolved(point: Point) -> Solution:
    return Solution(point, jnp.asarray(jnp.inf), jnp.asarray(0), jnp.asarray(False))


def _search(
    conditions: Conditions, start: Point, nudged: Callable[[], Point], its: _Attempt, allowed: Array
) -> Solution:
    """Plain Newton steps, and then the continuation from `nudged()`."""
    finest = conditions.budget.tolerance

    def next_round(state: _Round) -> _Round:
        last, plain = state.solution, state.pull == 0
        linear = plain & (state.rounds == 0)
        anchor = Anchor(last.point, state.pull, state.smoothing, linear)
        tolerance = jnp.where(linear, _LINEARISED_TOLERANCE, jnp.maximum(finest, 0.1 * state.smoothing))
        result = _newton(
            conditions, anchor, tolerance, jnp.minimum(_NEWTON_STEPS, allowed - last.iterations), its.leaps
        )
        point, merit = result.trial.point, result.trial.merit
        solved = merit <= tolerance**2

        def curves_upwards() -> Array:
            system = conditions.linearise(point, anchor, exact=state.smoothing == 0)
            return least_pivot(conditions, system, its.is_cooperative) > LEAST_CURVATURE

        good = jax.lax.cond(solved & ~linear, curves_upwards, lambda: linear & jnp.isfinite(merit))
        iterations = last.iterations + result.iterations
        is_known = plain & ~(linear & (iterations >= allowed))
        unaided = jax.lax.cond(
            is_known, lambda: merit, lambda: sum_of_squares(conditions.residual(point, Anchor(point)))
        )
        kept = jax.tree.map(lambda new, old: jnp.where(good, new, old), point, last.point)
        solution = Solution(
            jax.lax.cond(plain & ~good, nudged, lambda: kept),
            jnp.where(good & ~linear, jnp.sqrt(unaided), last.residual),
            iterations,
            good & ~linear & (unaided <= finest**2) & (state.smoothing == 0) & (state.pull < -LEAST_CURVATURE),
        )
        pull = jnp.where(good, state.pull / 4, jnp.where(plain, _FIRST_PULL, state.pull * 3))
        harder = jnp.where(state.smoothing > _LEAST_SMOOTHING, state.smoothing / 10, 0.0)
        easier = jnp.where(solved, state.smoothing, jnp.clip(state.smoothing * 3, 1e-6, 100.0))
        smoothing = jnp.where(good, harder, jnp.where(plain, _FIRST_SMOOTHING, easier))
        is_best = solution.is_nash | (~(linear & is_known) & (unaided < state.best.residual**2))
        latest = solution._replace(point=point, residual=jnp.sqrt(unaided))
        best = jax.lax.cond(is_best, lambda: latest, lambda: state.best._replace(iterations=iterations))
        return _Round(solution, best, pull, smoothing, state.rounds + 1)

    def unfinished(state: _Round) -> Array:
        # A round that needs no step is free, so one may follow the last step, to confirm it.
        has_steps = (state.solution.iterations < allowed) | ((state.rounds == 1) & (allowed > 0))
        return has_steps & ~state.solution.is_nash & (state.rounds < _ROUNDS)

    aided = its.is_aided | its.is_cooperative
    first = _Round(unsolved(start), unsolved(start), aided * _FIRST_PULL, aided * _FIRST_SMOOTHING, jnp.asarray(0))
    return jax.lax.while_loop(unfinished, next_round, first).best
