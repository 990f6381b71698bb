"""Games of many players, which are solved in groups of those who meet."""

import jax
import numpy as np
import pytest

import level2
from level2.games.small_matrices import matmul
from level2.observers.state_space import state_space
from level2.planners import responses
from level2.planners.driving.game import driving_model
from level2.planners.driving.individuals import individual_model
from level2.planners.groups import groups_of

pytestmark = pytest.mark.usefixtures("quick_compilation")


def members_of_groups(places, speeds):
    """Of walkers on a line, who keep their speeds for two steps and meet within 1."""
    state = np.column_stack([places, speeds])

    def gaps_in(states):
        return np.abs(states[:, :, None, 0] - states[:, None, :, 0]).min(axis=0)

    def planned_states(players):
        return state[players] + np.arange(3)[:, None, None] * state[players, 1:] * [1, 0]

    groups = groups_of(state, gaps_in, planned_states)
    assert {len(group.players) for group in groups} <= {2, 4, len(state)}
    return sorted(group.players[group.is_member].tolist() for group in groups)


@pytest.mark.parametrize(
    ("places", "speeds", "expected"),
    [
        ([0, 1, 10, 11, 20, 30], [0] * 6, [[0, 1], [2, 3], [4], [5]]),
        ([0, 1, 10, 11, 20, 30], [0, 0, 0, 0, -4.5, 0], [[0, 1], [2, 3, 4], [5]]),
        ([0, 1, 2, 3, 4, 30], [0] * 6, [[0, 1, 2, 3, 4, 5]]),
        ([0, 1, 10, 11, 20, 30], [0, 0, 0, 0, np.nan, 0], [[0, 1, 2, 3, 4, 5]]),
    ],
    ids=["apart", "meeting later", "a long chain", "a failed plan"],
)
def test_players_share_a_game_if_their_plans_meet(places, speeds, expected):
    assert members_of_groups(places, speeds) == expected


@pytest.mark.parametrize("model_of", [driving_model, individual_model])
def test_groups_respond_as_the_whole_game_does(model_of, monkeypatch):
    """Cars 0 and 2 are side by side. Car 1 is far ahead, near, or about to be reached."""
    start = np.array([[1, 1, 0, 1], [1, 30, 0, 1], [3.1, 0.7, 0, 1.2]])
    road = level2.Scenario(initial_state=start, beliefs=np.ones((3, 3)), desired_speed=[2.0, 0.5, 1.5])
    space, random = state_space(model_of(road, 3), 2), np.random.default_rng(0)
    sizes, solve, places = set(), responses.solve_now, space.tying.places

    def noting_the_size(problem, *arguments):
        sizes.add(problem.layout.players)
        return solve(problem, *arguments)

    def played(point, crowd):
        monkeypatch.setattr(responses, "CROWD", crowd)
        interval = space.interval(point, np.zeros(space.disturbances), space.steps, 0)
        assert not interval.status
        return np.column_stack([interval.value, interval.jacobian])

    monkeypatch.setattr(responses, "solve_now", noting_the_size)
    for ahead in (30, 8, 4.2, 3.2):
        point, start[1, 1] = np.zeros(space.size), ahead
        point[space.state], unknowns = start.ravel(), point[space.unknowns]
        unknowns[:] = random.uniform(-0.5, 0, len(unknowns))
        unknowns[places[..., 0]] = random.uniform(0.8, 2.0, (3, 3))
        if model_of is individual_model:
            unknowns[places[..., -1]] = np.arange(3)[:, None]  # who imagines the game
        np.testing.assert_allclose(played(point, crowd=3), played(point, crowd=4), atol=2e-4)
    assert sizes == {2, 3}


@pytest.mark.parametrize("inner", [5, 8, 19])
def test_a_large_product_is_numpys(inner):
    left, right = (np.random.default_rng(inner).normal(size=shape) for shape in ((33, inner), (inner, 31)))
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(matmul)(left, right), left @ right, atol=1e-12)
