"""Users' own games, small enough to solve by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from nonlinear_games import best_response_gain, random_game

import level2
from level2 import Constraint

pytestmark = pytest.mark.usefixtures("quick_compilation")


def pull(player):
    return lambda state, controls, goal: (state[player, 0] - goal) ** 2 + controls[player, 0] ** 2


def walkers(**changes):
    settings = {"dynamics": [jnp.add] * 2, "costs": [pull(0), pull(1)], "horizon": 2}
    return level2.Game(state_size=1, control_size=1, **settings | changes)


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (Constraint(lambda x, u: 1 - x.sum()), [0.0, 1.0]),
        (Constraint(lambda x, u: 1 - x.sum(), player=1), [1.0, 0.0]),
        (Constraint(lambda x, u: x.sum() - 5, equality=True, steps=[-1]), [2.0, 3.0]),
    ],
)
def test_constraints_bind_whom_they_should(constraint, expected):
    # Unconstrained, each walks half way to its goal: 1 and 2.
    found = level2.solve(walkers(constraints=[constraint]), [[0], [0]], [2, 4])
    assert found.converged
    np.testing.assert_allclose(found.controls.ravel(), expected, atol=1e-6)


def test_an_unbounded_cost_fails_and_says_so():
    game = walkers(costs=[pull(0), lambda state, controls, goal: -(controls[1, 0] ** 2)])
    found = level2.solve(game, [[0], [0]], [2, 4])
    assert found.status == level2.Status.FAILED
    assert not found.converged


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"costs": [pull(0), lambda state, controls, goal: state]}, "player 1's cost.*shape"),
        ({"dynamics": [lambda state, control: jnp.zeros(3), jnp.add]}, "player 0's dynamics.*shape"),
        ({"costs": [pull(0), lambda state, controls, goal: jnp.log(state[1, 0] - 1)]}, "player 1's cost.*non-finite"),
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
