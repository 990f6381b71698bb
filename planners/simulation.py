"""A whole episode of level-2 play, and what an observer would see of it."""

from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..games.checks import GameError, check_finite_start, finite_array
from ..games.equilibrium import mode_of
from ..games.game import Game, problem_of
from ..games.sensitivity import Status
from .driving import beliefs_at, lane_change_game
from .model import Model
from .outcome import OUTCOMES, final_progress
from .play import imagine, read_plans, roll_out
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
    beliefs: np.ndarray
    status: np.ndarray
    outcome: str | None = None
    merge_step: int | None = None


def simulate(
    scenario: ScenarioLike | Model = None,
    *,
    beliefs: ArrayLike | None = None,
    initial_state: ArrayLike | None = None,
    steps: int | None = None,
    seed: int | None = 0,
) -> Episode:
    """Let each player replan under its own beliefs. The seed sets the observation noise alone.

    `beliefs`, `initial_state` and `steps` override a driving scenario's; a `Model` needs all three.
    """
    given = {"beliefs": beliefs, "initial_state": initial_state, "steps": steps}
    random = np.random.default_rng(seed)
    if isinstance(scenario, Model):
        if missing := [name for name, value in given.items() if value is None]:
            raise GameError(f"simulating a Model needs {' and '.join(missing)}")
        if not isinstance(steps, int | np.integer) or not 1 <= steps <= 1_000_000:
            raise GameError(f"steps must be a whole number from 1 to 1,000,000, not {steps!r}")
        table = np.stack([finite_array("beliefs", beliefs, scenario.belief_shape)] * (steps + 1))
        start = finite_array("initial_state", initial_state, scenario.game.state_shape)
        noise = scenario.per_observation(scenario.noise).reshape(scenario.observation_shape)
        states, controls, status = _play(scenario.game, start, table, scenario.modes, scenario.replan_every)
        with jax.enable_x64(True):
            seen = np.asarray(jax.vmap(scenario.observe)(states))
        return Episode(states, controls, random.normal(seen, noise), table, status)
    road = load_scenario(scenario).replace(**{name: value for name, value in given.items() if value is not None})
    table, modes = beliefs_at(road, road.steps + 1), np.full(road.cars, mode_of(road.selection), np.int32)
    states, controls, status = _play(
        lane_change_game(road), np.array(road.initial_state), table, modes, road.replan_every
    )
    progress = final_progress(road, states[:, road.merging_car], table[:, road.merging_car, road.merging_car])
    merge_step = int(progress.merge_step) if progress.merge_step >= 0 else None
    seen = random.normal(states[..., :2], road.noise)
    return Episode(states, controls, seen, table, status, OUTCOMES[progress.outcome], merge_step)


def _play(game: Game, start: np.ndarray, beliefs: np.ndarray, modes: np.ndarray, every: int) -> tuple[np.ndarray, ...]:
    problem, steps = problem_of(game), len(beliefs) - 1
    states, controls, status = [start], [], []
    with jax.enable_x64(True):
        for step in range(0, steps, every):
            plans = read_plans(problem.layout, np.asarray(imagine(problem, states[-1], beliefs[step], modes)), modes)
            if step == 0:
                for row in beliefs[0][plans.status == Status.FAILED]:
                    check_finite_start(game, start, row)
            own = plans.own_controls[:every]
            states.extend(np.asarray(roll_out(problem, states[-1], own)))
            controls.extend(own)
            status.extend([plans.status] * every)
    return np.array(states[: steps + 1]), np.array(controls[:steps]), np.array(status[:steps])
