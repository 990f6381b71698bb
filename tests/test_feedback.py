"""Feedback equilibria, budgets, jumps, and `previous`."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import level2

pytestmark = pytest.mark.usefixtures("quick_compilation")
RANDOM = np.random.default_rng(0)
A, B = 0.5 * RANDOM.normal(size=(3, 3)), RANDOM.normal(size=(2, 3, 1))
STATE_COSTS = [root @ root.T for root in RANDOM.normal(size=(2, 3, 3))]
EFFORTS = np.array([[1.0, 0.3], [0.2, 2.0]])  # each player's weight on each one's control
START, STEPS = np.array([1.0, -2.0, 0.5]), 40


def quadratic_cost(on_the_state, efforts, state, controls, own):
    return state @ on_the_state @ state + efforts @ controls[:, 0] ** 2


def pushed(pushes, state, controls):
    return A @ state + pushes[0] @ controls[0] + pushes[1] @ controls[1]


def quadratic_game(efforts=EFFORTS, pushes=B):
    return level2.Game(
        dynamics=Partial(pushed, pushes),
        costs=[Partial(quadratic_cost, *each) for each in zip(STATE_COSTS, efforts, strict=True)],
        horizon=STEPS + 1,
        state_size=3,
        control_size=1,
        information="feedback",
    )


def coupled_riccati():
    values, gains, pushes = STATE_COSTS, [], np.hstack(B)
    for _ in range(STEPS):
        reach = np.vstack([B[i].T @ values[i] for i in range(2)])
        gains.insert(0, np.linalg.solve(np.diag(EFFORTS.diagonal()) + reach @ pushes, reach @ A))
        closed = A - pushes @ gains[0]
        values = [STATE_COSTS[i] + gains[0].T * EFFORTS[i] @ gains[0] + closed.T @ values[i] @ closed for i in range(2)]
    return np.array(gains), [START @ value @ START for value in values]


def test_a_linear_quadratic_game_matches_riccati_and_quantecon():
    import quantecon  # It takes seconds, so only one worker should wait for it.

    game, (gains, costs) = quadratic_game(), coupled_riccati()
    found, none = level2.solve(game, START, [0, 0]), np.zeros((3, 1))
    assert found.gains[:, :, 0] == pytest.approx(gains, abs=1e-6)
    assert found.controls[..., 0] == pytest.approx(-np.einsum("kij,kj->ki", gains, found.states[:-1]), abs=1e-6)
    assert found.costs == pytest.approx(costs, abs=1e-6)
    efforts = *EFFORTS.diagonal(), EFFORTS[0, 1], EFFORTS[1, 0]
    stationary = quantecon.nnash(A, *B, *STATE_COSTS, *efforts, none, none, 0, 0, tol=1e-12)[:2]
    assert found.gains[0] == pytest.approx(np.array(stationary), abs=1e-6)
    assert level2.check_nash(game, START, [0, 0], found.controls)
    assert not level2.check_nash(game, START, [0, 0], found.controls, gains=0 * found.gains)


def test_a_singular_stage_and_bad_settings_are_named():
    game = replace(quadratic_game(0 * EFFORTS, B[[0, 0]]), horizon=4)
    with pytest.raises(level2.GameError, match="singular at step 2"):
        level2.solve(game, START, [0, 0], max_iterations=20)
    with pytest.raises(level2.GameError, match="information must be"):
        replace(quadratic_game(), information="closed")
    for setting in ({"max_iterations": 0}, {"max_iterations": 1.5}, {"tolerance": 0}, {"previous": 0}):
        with pytest.raises(level2.GameError, match=next(iter(setting))):
            level2.solve(game, START, [0, 0], **setting)


def crossing(information="feedback"):
    """Two points that swap sides, with bounded steps and a least distance."""

    def cost(player, state, controls, goal):
        pull = jnp.sqrt(1 + jnp.sum((state[player] - jnp.array([goal, 0.0])) ** 2))
        return pull + 0.2 * jnp.sum((state[0] - state[1]) ** 2) / 4 + jnp.sum(controls[player] ** 2)

    return level2.Game(
        dynamics=[lambda state, control: state + control + 0.05 * jnp.sin(state[::-1])] * 2,
        costs=[partial(cost, 0), partial(cost, 1)],
        horizon=5,
        state_size=2,
        control_size=2,
        control_bounds=(-0.6, 0.6),
        constraints=[level2.Constraint(lambda state, controls: jnp.sum((state[0] - state[1]) ** 2) - 1)],
        information=information,
    )


@pytest.fixture(scope="module")
def constrained():
    return crossing(), np.array([[-1.5, 0.2], [1.2, -0.3]]), np.array([2.0, -1.5])


def test_constraints_hold_and_nobody_gains_against_the_others_reactions(constrained):
    found = level2.solve(*constrained)
    assert found.converged
    assert found.multipliers[0].max() > 0.01
    assert np.linalg.norm(np.diff(found.states, axis=1), axis=-1).min() == pytest.approx(1)
    assert np.abs(found.controls).max() == pytest.approx(0.6)
    assert not found.gains[0, 0, 0].any()  # That control is well past its bound.
    assert level2.check_nash(*constrained, found.controls, gains=found.gains)
    assert not level2.check_nash(crossing("open-loop"), *constrained[1:], found.controls)


def test_derivatives_match_finite_differences(constrained):
    game, start, goals = constrained

    def solved(inputs):
        found = level2.solve(game, inputs[:4].reshape(2, 2), inputs[4:], tolerance=1e-11)
        return jnp.append(found.controls, found.gains)

    inputs = np.append(start, goals)
    with jax.enable_x64(True):
        differences = [(solved(inputs + push) - solved(inputs - push)) / 2e-5 for push in 1e-5 * np.eye(6)]
        assert np.array(jax.jit(jax.jacrev(solved))(inputs)) == pytest.approx(np.transpose(differences), abs=1e-4)


def test_feedback_play_can_be_simulated_and_inferred():
    def cost(player, state, controls, own):
        return (state[player, 0] - own) ** 2 + (state[0, 0] - state[1, 0]) ** 2 + controls[player, 0] ** 2

    costs = [partial(cost, 0), partial(cost, 1)]
    sizes = {"horizon": 5, "state_size": 1, "control_size": 1}
    game = level2.Game(dynamics=[jnp.add] * 2, costs=costs, information="feedback", **sizes)
    model = level2.Model(game=game, parameter_bounds=(-3, 3), noise=0.001, control_noise=1e-4, replan_every=3)
    beliefs, start = np.array([[1.0, -0.5], [1.0, -1.5]]), [[0.0], [0.5]]
    episode = level2.simulate(model, beliefs=beliefs, initial_state=start, steps=9)
    assert episode.controls[:3, 0] == pytest.approx(level2.solve(game, start, beliefs[0]).controls[:3, 0])
    assert level2.infer(episode.observations, scenario=model).estimate == pytest.approx(beliefs, abs=0.15)


def test_a_budget_caps_a_solve_and_compiles_nothing(caplog):
    game, start = level2.lane_change_game(), level2.load_scenario("aligned").initial_state
    whole = level2.solve(game, start, [1, 1])
    with jax.log_compiles():
        cut = [level2.solve(game, start, [1, 1], max_iterations=count) for count in (1, whole.iterations - 1)]
        loose = level2.solve(game, start, [1, 1], tolerance=1e-2)
        enough = level2.solve(game, start, [1, 1], max_iterations=whole.iterations)
    assert "Compiling" not in caplog.text
    assert [(each.ran_out, each.status) for each in cut] == [(True, level2.Status.FAILED)] * 2
    assert "ran out" in cut[0].message
    assert cut[0].iterations == 1
    assert cut[1].controls == pytest.approx(whole.controls, abs=1e-2)
    assert loose.converged
    assert loose.iterations < whole.iterations
    assert enough.converged
    assert not enough.ran_out


def test_a_jump_that_leaves_no_equilibrium_is_named():
    def headwind(state, control):
        return state + jnp.array([control[0], jnp.where(state[0] > 0.9, 1.0, -1.0) * state[0]])

    def cost(state, controls, own):
        return (controls[0, 0] - 0.9) ** 2 + 0.2 * state[0, 1]

    game = level2.Game(dynamics=[headwind], costs=[cost], horizon=3, state_size=2, control_size=1)
    found = level2.solve(game, [[0.0, 0.0]], [0])
    assert found.status == level2.Status.FAILED
    assert found.iterations <= 1500
    assert "jump in player 0's dynamics (headwind) at step 1" in found.message


def smooth_drivers(by_hand):
    def cost(player, state, controls, own, previous):
        effort = controls[player, 0] ** 2 + 4 * (controls[player, 0] - previous[player, 0]) ** 2
        return (state[player, 0] - own) ** 2 + 0.5 * (state[0, 0] - state[1, 0]) ** 2 + effort

    def slew(controls, previous):
        return 0.25 - jnp.square(controls - previous).ravel() / 0.25

    if by_hand:
        dynamics = lambda state, control: jnp.append(state[0] + control, control)  # noqa: E731
        costs = [lambda state, controls, own, i=i: cost(i, state, controls, own, state[:, 1:]) for i in range(2)]
        rate = lambda state, controls: slew(controls, state[:, 1:])  # noqa: E731
    else:
        dynamics = jnp.add
        costs = [lambda *given, previous, i=i: cost(i, *given, previous) for i in range(2)]
        rate = lambda state, controls, *, previous: slew(controls, previous)  # noqa: E731
    sizes = {"horizon": 6, "state_size": 1 + by_hand, "control_size": 1}
    game = level2.Game(dynamics=[dynamics] * 2, costs=costs, constraints=[level2.Constraint(rate)], **sizes)
    return level2.Model(game=game, parameter_bounds=(-4, 4), noise=0.002, control_noise=1e-3, replan_every=2)


def test_previous_is_a_larger_state_written_by_hand():
    short, long = smooth_drivers(False), smooth_drivers(True)
    beliefs, previous = np.array([[2.0, -1.0], [2.0, -2.0]]), np.array([[0.2], [-0.1]])
    found = level2.solve(short.game, np.zeros((2, 1)), beliefs[0], previous=previous)
    expected = level2.solve(long.game, np.hstack([np.zeros((2, 1)), previous]), beliefs[0])
    assert found.states == pytest.approx(expected.states[..., :1], abs=1e-7)
    assert level2.check_nash(short.game, np.zeros((2, 1)), beliefs[0], found.controls, previous=previous)

    episode, by_hand = (
        level2.simulate(each, beliefs=beliefs, initial_state=np.zeros(each.game.state_shape), steps=12)
        for each in (short, long)
    )
    assert episode.states == pytest.approx(by_hand.states[..., :1], abs=1e-7)
    assert np.abs(np.diff(episode.controls, axis=0, prepend=0)).max() == pytest.approx(0.25)
    result = level2.infer(episode.observations, scenario=short)
    assert result.state == pytest.approx(episode.states[-1], abs=0.02)
    assert result.estimate == pytest.approx(beliefs, abs=0.5)
    assert level2.forecast(result, 2).shape == (2, 2, 1)
