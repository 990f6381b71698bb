"""Users' own games, small enough to solve by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from nonlinear_games import best_response_gain, random_game

import level2
from level2 import Constraint

pytestmark = pytest.mark.usefixtures("quick_compilation")


def pull(player):
    return lambda state, controls, goal: (state[player, 0] - goal) ** 2 + controls[player, 0] ** 2


def room_below(most, state, controls):
    return most - state.sum()


COSTS = [pull(0), pull(1)]


def walkers(**changes):
    settings = {"dynamics": [jnp.add] * 2, "costs": COSTS, "horizon": 2}
    return level2.Game(state_size=1, control_size=1, **settings | changes)


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (Constraint(Partial(room_below, 1.0)), [0.0, 1.0]),
        (Constraint(Partial(room_below, 1.0), player=1), [1.0, 0.0]),
        (Constraint(Partial(room_below, 5.0), equality=True, steps=[-1]), [2.0, 3.0]),
    ],
)
def test_constraints_bind_whom_they_should(constraint, expected):
    # Unconstrained, each walks half way to its goal: 1 and 2.
    game = walkers(constraints=[constraint])
    found = level2.solve(game, [[0], [0]], [2, 4])
    assert found.converged
    assert level2.check_nash(game, [[0], [0]], [2, 4], found.controls)
    np.testing.assert_allclose(found.controls.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"costs": [pull(0), lambda state, controls, goal: state]}, "player 1's cost.*shape"),
        ({"dynamics": [lambda state, control: jnp.zeros(3), jnp.add]}, "player 0's dynamics.*shape"),
        ({"control_bounds": (1, -1)}, "control_bounds"),
    ],
)
def test_a_wrong_game_names_the_player_and_the_function(changes, cause):
    with pytest.raises(level2.GameError, match=cause):
        level2.solve(walkers(**changes), [[0], [0]], [2, 4])


def test_nonlinear_solutions_are_best_responses():
    for seed in range(3):
        game, constants, start, goals = random_game(2, seed)
        found = level2.solve(game, start, goals)
        assert found.converged
        assert best_response_gain(constants, start, goals, found.controls) < 1e-5
    assert best_response_gain(constants, start, goals, 0.5 * found.controls) > 1e-2


@pytest.mark.parametrize("shared", [True, False])
def test_general_solver_agrees_with_the_closed_form(shared):
    random, size = np.random.default_rng(0), 2 if shared else 6
    for _ in range(4):
        a = np.eye(2) + 0.2 * random.normal(size=(2, 2) if shared else (3, 2, 2))
        game = level2.LQGame(a, random.normal(size=(3, 2, 1)), random.uniform(1, 2, (3, 1, 1)), horizon=5)
        roots, start = 0.4 * random.normal(size=(3, size, size)), random.normal(size=game.state_shape)
        costs = roots @ roots.mT
        states, controls = game.solve(start, costs)
        found = level2.solve(game.as_game(), start, costs)
        np.testing.assert_allclose(found.controls, controls, atol=1e-6)
        matrix, by_start = game.kkt(costs)
        np.testing.assert_allclose(
            np.linalg.solve(matrix, -by_start @ start.ravel())[: states.size], found.states.ravel(), atol=1e-6
        )
