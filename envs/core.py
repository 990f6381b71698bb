"""The pure JAX `reset` and `step` of all cars, on which every environment is built.

Each is composed of jitted parts, so that the solver, which takes long to compile, is compiled once for both.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..games.problem import Problem
from ..planners.driving import buffer_violation, double_integrator, stage_costs
from ..planners.outcome import Progress, track_progress
from ..planners.play import imagine, read_plans
from .world import World

_START_DRAWS = 32
_EDGE = 1e-6  # m: a planner may ride the road's edge


class State(NamedTuple):
    """Everything about an episode that changes."""

    key: Any
    step: Any
    cars: Any  # (N, 4)
    beliefs: Any  # (N, N)
    controls: Any  # (N, 2), as last applied
    costs: Any  # of the last step: each term of each car's stage cost
    contact: Any  # (N,), during the last step
    progress: Progress
    plans: Any = None  # packed, as of the last replanning step


class Report(NamedTuple):
    """What the environments build observations, rewards and `info` from."""

    sights: Any  # (N, 4): noisy positions and true velocities
    plans: Any  # (N, horizon, N, 4)
    status: Any
    violation: Any
    off_road: Any


def _scheduled(world: World, step: Array, beliefs: Array) -> Array:
    def apply(beliefs: Array, change: Array) -> tuple[Array, None]:
        holder, about = (index.astype(beliefs.dtype) for index in jnp.indices(beliefs.shape))
        hit = (change[0] == step) & (holder == change[1]) & (about == change[2])
        return jnp.where(hit, change[3], beliefs), None

    return jax.lax.scan(apply, beliefs, world.schedule)[0]


def _costs(world: World, cars: Array, controls: Array, beliefs: Array) -> dict[str, Array]:
    each = [stage_costs(world.terms, car, cars, controls, beliefs.diagonal()) for car in range(len(cars))]
    return {name: jnp.stack([costs[name] for costs in each]) for name in each[0]}


def _touching(size: Array, before: Array, after: Array) -> Array:
    """(N,): whether each car's rectangle meets another's at any moment of the step. Positions move linearly."""
    start, end = (cars[:, None, :2] - cars[None, :, :2] for cars in (before, after))
    speed = jnp.where(jnp.abs(end - start) < 1e-12, 1e-12, end - start)
    one, other = (-size[None, None] - start) / speed, (size[None, None] - start) / speed
    enters, leaves = jnp.minimum(one, other).max(axis=-1), jnp.maximum(one, other).min(axis=-1)
    return ((enters < leaves) & (enters < 1) & (leaves > 0) & ~np.eye(len(before), dtype=bool)).any(axis=1)


@jax.jit
def _draw(world: World, key: Array) -> State:
    key, for_starts, for_beliefs = jax.random.split(key, 3)
    low, high = world.starts[:, None]
    starts = low + (high - low) * jax.random.uniform(for_starts, (_START_DRAWS, *low.shape[1:]), low.dtype)
    # The first draw that leaves every buffer clear, or else the one that comes nearest to it.
    cars = starts[jnp.argmin(buffer_violation(world.buffer, starts).max(axis=-1))]
    low, high = world.beliefs
    step, zeros = jnp.zeros((), int), jnp.zeros(len(cars), int)
    beliefs = _scheduled(world, step, low + (high - low) * jax.random.uniform(for_beliefs, low.shape, low.dtype))
    progress = track_progress(
        Progress(zeros - 1, zeros, zeros), step, cars, beliefs.diagonal(), world.lane_edges, world.dt
    )
    controls = jnp.zeros((len(cars), 2), cars.dtype)
    costs = jax.tree.map(jnp.zeros_like, _costs(world, cars, controls, beliefs))
    return State(key, step, cars, beliefs, controls, costs, zeros > 0, progress)


@jax.jit
def _move(problem: Problem, world: World, state: State, actions: Array) -> tuple[State, Array]:
    """The next state with the old plans, and what to ask of the solver for it."""
    actions, step = jnp.clip(actions, -1, 1).astype(state.cars.dtype), state.step + 1
    planned = read_plans(problem.layout, state.plans, world.modes).own_controls[state.step % world.replan_every]
    lowest, highest = world.control_bounds[:, None]
    slowest, fastest = (world.state_bounds[:, None, 2:] - state.cars[None, :, 2:]) / world.dt
    commanded = jnp.clip(actions * jnp.where(actions > 0, highest, -lowest), slowest, fastest)
    controls = jnp.where(world.modes[:, None] > 0, planned + actions, commanded)
    cars = double_integrator(world.dt, state.cars, controls)
    beliefs = _scheduled(world, step, state.beliefs)
    following = State(
        state.key,
        step,
        cars,
        beliefs,
        controls,
        _costs(world, state.cars, controls, state.beliefs),
        _touching(world.car_size, state.cars, cars),
        track_progress(state.progress, step, cars, beliefs.diagonal(), world.lane_edges, world.dt),
        state.plans,
    )
    return following, world.modes * (step % world.replan_every == 0)


@jax.jit
def _report(problem: Problem, world: World, state: State, fresh: Array) -> tuple[State, Report]:
    key, for_noise = jax.random.split(state.key)
    state = state._replace(key=key, plans=jnp.where(state.step % world.replan_every == 0, fresh, state.plans))
    noise = world.noise * jax.random.normal(for_noise, (len(state.cars), 2), state.cars.dtype)
    sights = jnp.clip(state.cars + jnp.pad(noise, ((0, 0), (0, 2))), *world.sight_bounds[:, None])
    plans, (low, high) = read_plans(problem.layout, state.plans, world.modes), world.state_bounds[:, None, :2]
    off_road = ((state.cars[:, :2] < low - _EDGE) | (state.cars[:, :2] > high + _EDGE)).any(axis=1)
    return state, Report(sights, plans.states, plans.status, buffer_violation(world.buffer, state.cars), off_road)


def reset(problem: Problem, world: World, key: Array) -> tuple[State, Report]:
    state = _draw(world, key)
    plans = imagine(problem, state.cars, state.beliefs, world.modes)
    return _report(problem, world, state._replace(plans=plans), plans)


def step(problem: Problem, world: World, state: State, actions: Array) -> tuple[State, Report]:
    """`actions` is (N, 2): a nudge in m/s² for a car that plans, and a share of its limits for one that does not."""
    state, modes = _move(problem, world, state, actions)
    return _report(problem, world, state, imagine(problem, state.cars, state.beliefs, modes))
