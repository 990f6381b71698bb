"""A whole episode of level-2 play, and what an observer would see of it."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..games.diagnosis import name_what_is_not_finite
from ..games.equilibrium import mode_of
from ..games.errors import GameError
from ..games.inputs import checked_state
from ..games.preparation import problem_of
from ..games.problem import Problem
from ..games.status import Status
from .driving import beliefs_at, lane_change_game
from .model import Model
from .outcome import OUTCOMES, final_progress
from .play import imagine, read_plans, roll_out, true_parameters
from .presets import ScenarioLike, load_scenario


@dataclass(frozen=True)
class Episode:
    """What happened. Arrays over states have `steps + 1` entries, and arrays over controls `steps`.

    Attributes:
        observations: What an observer sees, with white noise; for cars, positions (steps + 1, N, 2).
        beliefs: The beliefs in force at each state.
        status: (steps, N): the `Status` of the solve that each control came from.
        outcome: For cars: "merged", "deadlocked" or "undecided", at the end.
        merge_step: For cars: the first step at which the merging car was in its target's lane, if any.
    """

    states: np.ndarray
    controls: np.ndarray
    observations: np.ndarray
    beliefs: Any
    status: np.ndarray
    outcome: str | None = None
    merge_step: int | None = None


def simulate(
    scenario: ScenarioLike | Model = None,
    *,
    beliefs: Any = None,
    initial_state: ArrayLike | None = None,
    steps: int | None = None,
    seed: int | None = 0,
) -> Episode:
    """Let each player replan under its own beliefs. The seed sets the observation noise alone.

    `beliefs`, `initial_state` and `steps` override a driving scenario's; a `Model` needs all three. If any solve
    fails, a `RuntimeWarning` says so.
    """
    given = {"beliefs": beliefs, "initial_state": initial_state, "steps": steps}
    random = np.random.default_rng(seed)
    if isinstance(scenario, Model):
        if missing := [name for name, value in given.items() if value is None]:
            raise GameError(f"simulating a Model needs {' and '.join(missing)}")
        if not isinstance(steps, int | np.integer) or not 1 <= steps <= 1_000_000:
            raise GameError(f"steps must be a whole number from 1 to 1,000,000, not {steps!r}")
        problem = problem_of(scenario.game)
        parameters, players = problem.layout.parameter_layout, scenario.game.players
        table = np.stack([parameters.flatten("beliefs", beliefs, (players, players))] * (steps + 1))
        start = checked_state(problem.layout, initial_state)
        noise = scenario.per_observation(scenario.noise).reshape(scenario.observation_shape)
        runs_on = scenario.clock == "episode"
        states, controls, status = _play(problem, start, table, scenario.modes, scenario.replan_every, runs_on)
        with jax.enable_x64(True):
            seen = np.asarray(jax.vmap(scenario.observe)(states))
        return Episode(states, controls, random.normal(seen, noise), parameters.unflatten(table), status)
    road = load_scenario(scenario).replace(**{name: value for name, value in given.items() if value is not None})
    table, modes = beliefs_at(road, road.steps + 1), np.full(road.cars, mode_of(road.selection), np.int32)
    problem = problem_of(lane_change_game(road))
    states, controls, status = _play(problem, np.array(road.initial_state), table, modes, road.replan_every, False)
    progress = final_progress(road, states[:, road.merging_car], table[:, road.merging_car, road.merging_car])
    merge_step = int(progress.merge_step) if progress.merge_step >= 0 else None
    seen = random.normal(states[..., :2], road.noise)
    return Episode(states, controls, seen, table, status, OUTCOMES[progress.outcome], merge_step)


@jax.jit
def _on_the_clock(problem: Problem, step: Array) -> Problem:
    return problem.starting_at(step)


_roll_out = jax.jit(roll_out)


def _play(
    problem: Problem, start: np.ndarray, beliefs: np.ndarray, modes: np.ndarray, every: int, clock_runs_on: bool
) -> tuple[np.ndarray, ...]:
    steps = len(beliefs) - 1
    states, controls, status = [start], [], []
    with jax.enable_x64(True):
        for step in range(0, steps, every):
            now = _on_the_clock(problem, step) if clock_runs_on else problem
            plans = read_plans(problem.layout, np.asarray(imagine(now, states[-1], beliefs[step], modes)), modes)
            if step == 0:
                for row in beliefs[0][plans.status == Status.FAILED]:
                    name_what_is_not_finite(problem, start, row)
            own = plans.own_controls[:every]
            states.extend(np.asarray(_roll_out(now, states[-1], own, true_parameters(beliefs[step]))))
            controls.extend(own)
            status.extend([plans.status] * every)
    _warn_of_failures(np.array(status[:steps:every]), every)
    return np.array(states[: steps + 1]), np.array(controls[:steps]), np.array(status[:steps])


def _warn_of_failures(status: np.ndarray, every: int) -> None:
    """`status` has a row for each replanning."""
    if len(failed := np.argwhere(status == Status.FAILED)):
        replanning, player = failed[0]
        warnings.warn(
            f"{len(failed)} of {status.size} solves failed, first player {player}'s at step {replanning * every}, so "
            f"this episode is not equilibrium play; `status` marks them. {Status.FAILED.message}",
            RuntimeWarning,
            stacklevel=4,
        )
