"""What each player would do from one state, and how that moves with the state and with its own row of beliefs.

A response depends on nothing else, so all that ask about one row share one solve. In a crowd, a game is solved in
groups of those who meet, as `groups` describes.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..games.compiling import Call
from ..games.equilibrium import solve_now, solver_call
from ..games.game import Game
from ..games.jax_internals import eagerly
from ..games.newton import SKIP
from ..games.preparation import problem_of
from ..games.sensitivity import plan_in, read_response, response_call, result_size, unpack_plan
from .groups import Group, groups_of, solved_games
from .model import Model

CROWD = 5  # players, from whom a solve takes long enough to be worth groups and threads
_REMEMBERED = 1024


class LinearResponse(NamedTuple):
    table: np.ndarray  # (step, control, value and then slopes by the state and by the row)
    status: int


class _Question(NamedTuple):
    game: Game
    inputs: bytes  # the state, and a row of beliefs
    mode: int
    first_step: int


@lru_cache(maxsize=_REMEMBERED)
def _result(question: _Question) -> np.ndarray:
    problem, inputs = problem_of(question.game), np.frombuffer(question.inputs)
    states = problem.layout.states
    return solve_now(problem, inputs[:states], inputs[states:], question.mode, question.first_step)


@lru_cache(maxsize=_REMEMBERED)
def _response(question: _Question, steps: int) -> LinearResponse:
    problem, inputs = problem_of(question.game), np.frombuffer(question.inputs)
    if question.mode == SKIP:
        return LinearResponse(np.zeros((steps, problem.layout.controls, 1 + len(inputs))), 0)
    found = response_call(problem, steps, inputs, _result(question), question.first_step).result()
    return LinearResponse(*read_response(problem.layout, found))


def _response_in_a_crowd(
    model: Model, state: np.ndarray, first_step: int, row: np.ndarray, mode: int
) -> LinearResponse:
    crowd, layout, steps = model.crowd, problem_of(model.game).layout, model.replan_every
    if crowd is None or mode == SKIP:
        return _response(_Question(model.game, state.tobytes() + row.tobytes(), mode, first_step), steps)
    state = state.reshape(layout.state_shape)

    def question(players: np.ndarray) -> _Question:
        inputs = state[players].tobytes() + crowd.row_among(players, row).tobytes()
        return _Question(crowd.game_among(players), inputs, mode, first_step)

    def planned_states(players: np.ndarray) -> np.ndarray:
        asked = question(players)
        its_layout = problem_of(asked.game).layout
        return unpack_plan(its_layout, plan_in(its_layout, _result(asked)))[0]

    groups = groups_of(state, partial(crowd.gaps, row), planned_states)
    return _joined(layout.players, groups, [_response(question(group.players), steps) for group in groups], state, row)


def _joined(
    count: int, groups: list[Group], parts: list[LinearResponse], state: np.ndarray, row: np.ndarray
) -> LinearResponse:
    """The groups' responses, in the whole game's rows and columns."""
    by_state = 1 + np.arange(state.size).reshape(count, -1)
    by_row = 1 + state.size + np.arange(row.size).reshape(count, -1)
    steps, control_size = len(parts[0].table), parts[0].table.shape[1] // len(groups[0].players)
    table = np.zeros((steps, count, control_size, 1 + state.size + row.size))
    for (players, is_member), part in zip(groups, parts, strict=True):
        columns = np.concatenate([[0], by_state[players].ravel(), by_row[players].ravel()])
        own = part.table.reshape(steps, len(players), control_size, -1)[:, is_member]
        table[np.ix_(np.arange(steps), players[is_member], np.arange(control_size), columns)] = own
    return LinearResponse(table.reshape(steps, count * control_size, -1), max(part.status for part in parts))


def responses_to(
    model: Model, state: np.ndarray, beliefs: np.ndarray, modes: list[int], first_step: int
) -> list[LinearResponse]:
    """Each player's, until its next replanning. The state is flat, and float64 must be enabled."""
    if len(modes) < CROWD:
        start = state.tobytes()
        return [
            _response(_Question(model.game, start + row.tobytes(), mode, first_step), model.replan_every)
            for row, mode in zip(beliefs, modes, strict=True)
        ]
    keys = [(row.tobytes(), mode) for row, mode in zip(beliefs, modes, strict=True)]
    respond = partial(eagerly, _response_in_a_crowd, model, state, first_step)
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        jobs = {key: threads.submit(respond, row, key[1]) for key, row in dict(zip(keys, beliefs, strict=True)).items()}
    return [jobs[key].result() for key in keys]


def calls_for_responses(model: Model) -> Iterator[Call]:
    """Examples of all that `responses_to` may call, to compile: the solvers, and then their derivatives."""
    crowd = model.crowd if model.game.players >= CROWD else None
    problems = [problem_of(game) for game in solved_games(model.game, crowd)]
    for problem in problems:
        yield solver_call(problem, np.zeros(problem.layout.states), np.zeros(problem.layout.parameters), SKIP)
    for problem in problems:
        inputs = np.zeros(problem.layout.states + problem.layout.parameters)
        yield response_call(problem, model.replan_every, inputs, np.zeros(result_size(problem.layout)), 0)
