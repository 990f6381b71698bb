"""The pure JAX `reset` and `step` of all cars, on which every environment is built.

Neither solves a game. Whoever calls them replans after a reset, and after every `replan_every` steps; so the solver,
which takes long to compile, is compiled once for all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..games.problem import Problem
from ..planners.driving.game import buffer_violation
from ..planners.driving.outcome import DEADLOCKED, MERGED, Progress, track_progress
from ..planners.loop import Play, moved, read_plans, scheduled
from .task import Events, Task

_START_DRAWS = 32


class State(NamedTuple):
    """Everything about an episode that changes."""

    key: Any
    step: Any
    cars: Any  # (N, 4)
    beliefs: Any  # (N, N)
    styles: Any  # (N, N, traits)
    progress: Progress
    plans: Any = None  # packed, as of the last replanning step

    @property
    def parameters(self) -> Array:
        """Of each car's game."""
        return jnp.concatenate([self.beliefs[..., None], self.styles], axis=-1)


class Result(NamedTuple):
    """For one agent. Its `info` lacks the plans and their status."""

    observation: Any
    reward: Any
    terminated: Any
    truncated: Any
    info: dict[str, Any]


class StepReport(NamedTuple):
    results: list[Result]  # for each of the task's agents
    positions: Any  # (N, 2), with noise
    crashed: Any  # (N,)
    past_road_end: Any


def _reported(task: Task, state: State, controls: Array, events: Events) -> tuple[State, StepReport]:
    key, for_noise = jax.random.split(state.key)
    noise = task.noise * jax.random.normal(for_noise, (task.cars, 2), state.cars.dtype)
    seen = jnp.clip(state.cars + jnp.pad(noise, ((0, 0), (0, 2))), *task.observed_bounds[:, None])
    past_road_end = task.past_road_end(state.cars)

    def result(car: int) -> Result:
        terms = task.reward_terms(events, car)
        info = {
            "state": state.cars,
            "beliefs": state.beliefs,
            "controls": controls,
            "buffer_violation": events.violation.max(),
            "merged": state.progress.outcome[car] == MERGED,
            "deadlocked": state.progress.outcome[car] == DEADLOCKED,
            "merge_step": state.progress.merge_step[car],
            "contact": events.contact[car],
            "off_road": events.off_road[car],
            "reward_terms": terms,
        }
        observation = task.observation(seen, state.beliefs.diagonal(), car)
        truncated = (state.step >= task.steps) | past_road_end
        return Result(observation, sum(terms.values()), task.terminated(events), truncated, info)

    results = [result(car) for car in task.agents]
    return state._replace(key=key), StepReport(results, seen[:, :2], events.contact | events.off_road, past_road_end)


def _drawn(key: Array, ranges: Array, *count: int) -> Array:
    low, high = ranges.reshape(2, *(1 for _ in count), *ranges.shape[1:])
    return low + (high - low) * jax.random.uniform(key, (*count, *ranges.shape[1:]), ranges.dtype)


def reset(task: Task, key: Array) -> tuple[State, StepReport]:
    key, for_starts, for_beliefs = jax.random.split(key, 3)
    starts = _drawn(for_starts, task.starts, _START_DRAWS)
    # The first draw that leaves every buffer clear, or else the one that comes nearest to it.
    cars = starts[jnp.argmin(buffer_violation(task.buffer, starts).max(axis=-1))]
    step = jnp.zeros((), int)
    beliefs = scheduled(task.rules, step, _drawn(for_beliefs, task.beliefs)[..., None])[..., 0]
    styles = task.styles(jax.random.fold_in(for_beliefs, 1))
    progress = Progress(*(jnp.full(task.cars, value, int) for value in Progress()))
    progress = track_progress(progress, step, cars, beliefs.diagonal(), task.lane_edges, task.dt)

    controls = jnp.zeros((task.cars, 2), cars.dtype)
    events = task.events(cars, controls, cars, beliefs.diagonal())
    events = events._replace(
        costs=jax.tree.map(jnp.zeros_like, events.costs), contact=jnp.zeros(task.cars, bool), stepped=jnp.array(False)
    )
    return _reported(task, State(key, step, cars, beliefs, styles, progress), controls, events)


def step(problem: Problem, task: Task, state: State, actions: Array) -> tuple[State, StepReport]:
    """`actions` is (N, 2), with zeros for the cars that are no agents."""
    plans, age = read_plans(problem.layout, state.plans, task.rules.modes), state.step % task.replan_every
    controls = task.controls(state.cars, plans.own_controls[age], jnp.clip(actions, -1, 1).astype(state.cars.dtype))
    play = moved(
        problem, task.rules, Play(state.step, state.cars, state.parameters), plans.controls[:, age], age, controls
    )
    beliefs = play.beliefs[..., 0]
    progress = track_progress(state.progress, play.step, play.state, beliefs.diagonal(), task.lane_edges, task.dt)
    events = task.events(state.cars, controls, play.state, state.beliefs.diagonal())
    following = state._replace(step=play.step, cars=play.state, beliefs=beliefs, progress=progress)
    return _reported(task, following, controls, events)
