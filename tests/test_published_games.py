"""Games as researchers write them: moving references, parameters everywhere, unequal players, and guesses."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import level2
from level2 import Constraint

pytestmark = pytest.mark.usefixtures("quick_compilation")


def one_shot(costs, **settings):
    """Each player picks one number."""
    return level2.Game(
        dynamics=[jnp.add] * len(costs), costs=costs, horizon=2, state_size=1, control_size=1, **settings
    )


def test_facchinei_and_kanzow_a1():
    def cost(player, x, u, _):
        return -u[player, 0] * (1 - u.sum()) / u.sum()

    game = one_shot(
        [partial(cost, player) for player in range(10)],
        control_bounds=([[0.3]] + [[0.01]] * 9, [[0.5]] + [[1.0]] * 9),
        constraints=[Constraint(lambda x, u: 1 - u.sum(), player=player) for player in range(1, 10)],
    )
    found = level2.solve(game, np.zeros((10, 1)), np.zeros(10))
    assert found.converged
    np.testing.assert_allclose(found.controls.ravel(), [0.3] + [0.0695] * 9, atol=1e-3)


def test_facchinei_and_kanzow_a16():
    def cost(firm, x, u, own):
        made, c, d = u[firm, 0], own["c"], own["d"]
        return c * made + d / (1 + d) * 5 ** (-1 / d) * made ** (1 + 1 / d) - made * (5000 / u.sum()) ** (1 / 1.1)

    game = one_shot(
        [partial(cost, firm) for firm in range(5)],
        terminal_costs=lambda x, own: 0.0,
        parameter_shape={"c": (), "d": ()},
        control_bounds=(0, None),
        constraints=Constraint(lambda x, u: 75 - u.sum()),
    )
    firms = {"c": [10, 8, 6, 4, 2], "d": [1.2, 1.1, 1, 0.9, 0.8]}
    for guess in (1.0, 10.0, 30.0):
        found = level2.solve(game, np.zeros((5, 1)), firms, guess=guess)
        assert found.converged
        np.testing.assert_allclose(found.controls.ravel(), [10.404, 13.036, 15.407, 17.382, 18.771], atol=1e-3)
    with pytest.raises(level2.GameError, match=r"player 0's cost.*non-finite.*`guess`"):
        level2.solve(game, np.zeros((5, 1)), firms)


HORIZON = 6
PATH = np.array([0.0, 1, 3, 2, 4, 5])


def windy(state, control, *, step, parameters):
    return state + parameters["gain"][0] * control - 0.1 * step


def tracking(state, controls, own, *, step):
    return (state[0, 0] - jnp.asarray(PATH)[step] - own["shift"][1]) ** 2 + 0.3 * controls[0, 0] ** 2


def ceiling(state, controls, *, step, parameters):
    return parameters["shift"][0, 0] + 0.5 * step - state[0, 0]


def fastest(*, step, parameters):
    return 0.3 * parameters["gain"][0] + 0.3 * step


CHANGING = level2.Game(
    dynamics=[windy],
    costs=[tracking],
    constraints=Constraint(ceiling),
    control_bounds=(None, fastest),
    state_bounds=(np.reshape([-9, -9, -9, -9, -9, 0.0], (HORIZON, 1, 1)), None),
    horizon=HORIZON,
    state_size=1,
    control_size=1,
    parameter_shape={"gain": (), "shift": (2,)},
)


def parameters_of(numbers):
    return {"gain": numbers[:1], "shift": numbers[None, 1:]}


def by_scipy(numbers):
    """The controls and the least cost of the same problem, from the start 0."""
    (gain, room, shift), steps = numbers, np.arange(HORIZON)

    def states(controls):
        return np.append(0, np.cumsum(gain * controls - 0.1 * steps[:-1]))

    found = minimize(
        lambda controls: np.sum((states(controls) - PATH - shift) ** 2) + 0.3 * controls @ controls,
        np.zeros(HORIZON - 1),
        bounds=[(None, 0.3 * gain + 0.3 * step) for step in steps[:-1]],
        constraints={"type": "ineq", "fun": lambda controls: room + 0.5 * steps - states(controls)},
        tol=1e-13,
    )
    return np.append(found.x, found.fun)


def test_steps_and_parameters_reach_every_function_with_derivatives():
    def outputs(numbers):
        found = level2.solve(CHANGING, [[0.0]], parameters_of(numbers))
        return jnp.append(found.controls, found.costs)

    numbers = np.array([1.2, 0.7, 0.3])
    found = level2.solve(CHANGING, [[0.0]], parameters_of(numbers))
    assert level2.check_nash(CHANGING, [[0.0]], parameters_of(numbers), found.controls)
    np.testing.assert_allclose(np.append(found.controls, found.costs), by_scipy(numbers), atol=1e-5)
    with jax.enable_x64(True):
        slopes = np.asarray(jax.jacrev(outputs)(numbers))
    numeric = np.transpose([(by_scipy(numbers + h) - by_scipy(numbers - h)) / 2e-3 for h in 1e-3 * np.eye(3)])
    np.testing.assert_allclose(slopes, numeric, atol=5e-3)
    # A multiplier is what easing its constraint would save.
    assert found.multipliers[0].shape == (HORIZON,)
    assert found.multipliers[0].sum() == pytest.approx(-numeric[-1, 1], rel=1e-3)
    assert found.multipliers[0].sum() > 1


def test_a_batch_takes_dicts_and_guesses():
    batch = {"gain": [[1.2], [0.8]], "shift": [[0.7, 0.3]]}
    found = level2.solve(CHANGING, [[0.0]], batch)
    np.testing.assert_allclose(found.controls[1].ravel(), by_scipy([0.8, 0.7, 0.3])[:-1], atol=1e-5)
    assert found.multipliers[0].shape == (2, HORIZON)
    assert not level2.solve(CHANGING, [[0.0]], batch, guess=found).iterations.any()
    with pytest.raises(level2.GameError, match=r"keys \['gain', 'shift'\]"):
        level2.solve(CHANGING, [[0.0]], {"gain": [1.0]})


def test_players_of_different_sizes_and_pinned_variables():
    def planar(state, control):
        assert (state.shape, control.shape) == ((2,), (2,))
        return state + control

    def rail(state, control):
        assert (state.shape, control.shape) == ((1,), (1,))
        return state + control

    def cost(player, state, controls, goal):
        return jnp.sum((state[player] - goal) ** 2 + controls[player] ** 2)

    game = partial(
        level2.Game,
        dynamics=[planar, rail],
        costs=[partial(cost, 0), partial(cost, 1)],
        horizon=2,
        state_size=[2, 1],
        control_size=[2, 1],
    )
    # Left alone, each goes half way to its goal.
    expected = {
        "nothing": ({}, [[2, 2], [3, 0]]),
        "a control": ({"control_bounds": ([[None, 0.5], [None]], [[None, 0.5], [None]])}, [[2, 0.5], [3, 0]]),
        "a state": ({"state_bounds": ([[-1, None], [None]], [[-1, None], [None]])}, [[-1, 2], [3, 0]]),
    }
    shared = game()
    for pinned, (bounds, controls) in expected.items():
        pinning = game(costs=shared.costs, **bounds)
        found = level2.solve(pinning, [[0, 0], [0]], [4, 6])
        assert found.converged, pinned
        np.testing.assert_allclose(found.controls[0], controls, atol=1e-7)
        assert level2.check_nash(pinning, [[0, 0], [0]], [4, 6], found.controls)
    with pytest.raises(level2.GameError, match="zero beyond"):
        level2.solve(shared, [[0, 0], [0, 1]], [4, 6])


def test_a_guess_reaches_another_equilibrium_and_saves_steps():
    # Side by side, each wants the other's lane: either may go first.
    game, start = level2.lane_change_game(), [[1.0, 1.0, 0.0, 1.0], [3.1, 1.0, 0.0, 1.0]]
    leads = []
    for sign in (1, -1):
        found = level2.solve(game, start, [3, 0.5], guess=[[0, 2 * sign], [0, -2 * sign]])
        assert level2.check_nash(game, start, [3, 0.5], found.controls)
        leads.append(found.states[-1, 0, 1] - found.states[-1, 1, 1])
    assert leads[0] > 1 > -1 > leads[1]
    warm = level2.solve(game, start, [3, 0.51], guess=found)
    np.testing.assert_allclose(warm.controls, found.controls, atol=0.05)
    assert warm.iterations <= 3 < found.iterations


def follower(state, controls, own, *, step):
    return (state[0, 0] - 0.5 * step - own["lead"]) ** 2 + 1e-6 * controls[0, 0] ** 2


def geared(state, control, *, parameters):
    return state + control + parameters["wind"][0]


FOLLOWING = level2.Game(
    dynamics=[geared],
    costs=[follower],
    horizon=3,
    state_size=1,
    control_size=1,
    parameter_shape={"lead": (), "wind": ()},
)


@pytest.mark.parametrize(("clock", "expected"), [("plan", [1.5] * 5), ("episode", [1.5, 2, 2.5, 3, 3.5])])
def test_the_clock_says_how_a_plans_steps_relate_to_the_episodes(clock, expected):
    model = level2.Model(game=FOLLOWING, parameter_bounds=(-3, 3), noise=0.0, clock=clock)
    episode = level2.simulate(model, beliefs={"lead": [[1.0]], "wind": [[0.2]]}, initial_state=[[0]], steps=5)
    np.testing.assert_allclose(episode.states[1:, 0, 0], expected, atol=1e-4)
    np.testing.assert_allclose(episode.controls[0], 1.3, atol=1e-4)


def test_inference_and_forecasts_keep_the_episodes_clock_and_give_dicts():
    bounds = {"lead": (-3, 3), "wind": (-1, 1)}
    model = level2.Model(game=FOLLOWING, parameter_bounds=bounds, noise=0.01, clock="episode")
    episode = level2.simulate(model, beliefs={"lead": [[1.0]], "wind": [[0.2]]}, initial_state=[[0]], steps=20)
    seen = episode.observations[:18].copy()
    seen[:2] = np.nan
    result = level2.infer(seen, scenario=model)
    assert result.estimate["lead"] == pytest.approx(np.ones((1, 1)), abs=0.02)
    assert result.history["wind"].shape == (18, 1, 1)
    assert not result.identified["wind"].any()  # the player cancels any wind
    assert "Player 0's lead is 1.0" in result.summary()
    np.testing.assert_allclose(level2.forecast(result, 3), episode.states[18:], atol=0.03)


def test_a_keyword_with_a_value_of_its_own_keeps_it():
    game = level2.Game(
        dynamics=[lambda x, u, *, step=0.5: x + step * u],
        costs=[lambda x, u, goal: (x[0, 0] - goal) ** 2 + u[0, 0] ** 2],
        horizon=2,
        state_size=1,
        control_size=1,
    )
    assert level2.solve(game, [[0.0]], [5.0]).controls.item() == pytest.approx(2.0)


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"costs": [lambda x, u, own, step: x.sum()]}, r"`\*, step`"),
        ({"costs": [lambda x, u, own, *, step: x.sum() - PATH[step]]}, r"jnp.asarray\(table\)\[step\]"),
        ({"costs": [lambda x, u, own, *, step: x.sum() if step else 0.0]}, "jnp.where"),
        ({"constraints": lambda x, u: x}, "wrapped as level2.Constraint"),
        ({"control_size": [1, 2]}, "a list of 1"),
        ({"control_bounds": (np.nan, 1)}, "write None"),
        ({"control_bounds": (None, lambda step: step)}, r"control_bounds fails.*`\*, step`"),
        ({"control_bounds": lambda *, step: (step, 0.5 - step - 1)}, "control_bounds: a lower bound is above"),
    ],
)
def test_slips_are_told_what_to_write(changes, advice):
    settings = {"dynamics": [jnp.add], "costs": [lambda x, u, own: jnp.sum(u**2)], "state_size": 1, "control_size": 1}
    with pytest.raises(level2.GameError, match=advice):
        level2.solve(level2.Game(horizon=3, **settings | changes), [[0.0]], [0.0])
