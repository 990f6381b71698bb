"""The pure JAX `reset` and `step` of all players, on which every environment is built.

Neither solves a game. Whoever calls them replans after a reset, and after every `replan_every` steps; so the solver,
which takes long to compile, is compiled once for all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..games.problem import Problem
from ..planners.loop import Play, moved, read_plans, scheduled
from .task import Task


class State(NamedTuple):
    """Everything about an episode that changes."""

    key: Any
    play: Play
    progress: Any
    plans: Any = None  # packed, as of the last replanning step
    observer: Any = None  # a network's state

    @property
    def step(self) -> Any:
        return self.play.step


class Result(NamedTuple):
    """For one agent. Its `info` lacks the plans and their status."""

    observation: Any
    reward: Any
    terminated: Any
    truncated: Any
    info: dict[str, Any]


class StepReport(NamedTuple):
    results: list[Result]  # for each of the task's agents
    sample: Any  # with noise
    crashed: Any
    cut_short: Any


def on_the_clock(problem: Problem, task: Task, step: Array) -> Problem:
    first = task.first_plan_step(step)
    return problem if first is None else problem.starting_at(first)


def _reported(task: Task, state: State, controls: Array, events: Any) -> tuple[State, StepReport]:
    (key, for_noise), play = jax.random.split(state.key), state.play
    (seen, sample), cut_short = task.sensed(for_noise, play.state), task.cut_short(play.state)

    def result(player: int) -> Result:
        terms = task.reward_terms(events, player)
        info = {"state": play.state, "controls": controls, "reward_terms": terms}
        info |= task.info(play, state.progress, events, player)
        observation, truncated = task.observation(seen, play.beliefs, player), (play.step >= task.steps) | cut_short
        return Result(observation, sum(terms.values()), task.terminated(events), truncated, info)

    results = [result(player) for player in task.agents]
    return state._replace(key=key), StepReport(results, sample, task.crashed(events), cut_short)


def reset(problem: Problem, task: Task, key: Array) -> tuple[State, StepReport]:
    key, for_start, for_beliefs = jax.random.split(key, 3)
    step, opening = jnp.zeros((), int), task.opening(for_start, for_beliefs)
    play = Play(step, opening.state, scheduled(task.rules, step, opening.beliefs))
    controls = jnp.zeros((task.players, problem.layout.control_size), play.state.dtype)
    events = task.step_events(problem, play, controls, play, stepped=False)
    return _reported(task, State(key, play, task.progress(None, play)), controls, events)


def step(problem: Problem, task: Task, state: State, actions: Array) -> tuple[State, StepReport]:
    """`actions` has a row for each player, with zeros for those who are no agents."""
    before, problem = state.play, on_the_clock(problem, task, state.step)
    plans, age = read_plans(problem.layout, state.plans, task.rules.modes), state.step % task.replan_every
    actions = jnp.clip(actions, -1, 1).astype(before.state.dtype)
    controls = task.controls(problem, before, plans.own_controls[age], actions)
    after = moved(problem, task.rules, before, plans.expectations[:, age], age, controls)
    following = state._replace(play=after, progress=task.progress(state.progress, after))
    return _reported(task, following, controls, task.step_events(problem, before, controls, after, stepped=True))
