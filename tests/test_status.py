"""A solve's status must be true, whatever the constraints look like."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from true_status import count_outcomes

import level2
from level2 import Constraint, Status

pytestmark = pytest.mark.usefixtures("quick_compilation")


def walk(state, control):
    return state + control


def slide(state, control):
    return jnp.array([state[0] + state[1], state[1] + control[0]])


def homing(state, controls, goal):
    return (state[0, 0] - goal) ** 2 + controls[0, 0] ** 2


def walker(constraints, **changes):
    settings = {"dynamics": [walk], "costs": [homing], "horizon": 5, "state_size": 1, "control_size": 1}
    return level2.Game(constraints=constraints, **settings | changes)


def slider(constraints):
    return walker(constraints, dynamics=[slide], state_size=2)


def test_converged_answers_meet_kinked_capped_and_regional_constraints():
    total = Counter()
    for seed in range(12):
        total.update(count_outcomes((2, seed)))
    assert total["converged, with a constraint binding"] > 300
    assert total["relaxed"] > 20
    assert total["converged, but broken"] == total["relaxed, but met"] == 0


def test_a_constraint_that_holds_in_a_region_is_kept_and_checked():
    def drift(state, control):
        return state + jnp.array([0.5, control[0]])

    def cost(state, controls, wanted):
        return (state[0, 1] - wanted) ** 2 + 0.1 * controls[0, 0] ** 2

    def narrows(edge, state, controls):
        return jnp.where(state[0, 0] > edge, 1.0 - state[0, 1], 1.0)

    def road(edge):
        return walker(Constraint(Partial(narrows, edge)), dynamics=[drift], costs=[cost], horizon=12, state_size=2)

    for edge in (0.0, 2.0, 5.0, 1e4):
        start = [[edge + 1, 0.0]]
        found = level2.solve(road(edge), start, [2.0])
        assert found.converged
        np.testing.assert_allclose(found.states[1:, 0, 1], 1.0, atol=1e-6)
        assert level2.check_nash(road(edge), start, [2.0], found.controls)
        unconstrained = level2.solve(road(edge + 100), start, [2.0]).controls
        assert level2.check_nash(road(edge), start, [2.0], unconstrained).violation == pytest.approx([1], abs=1e-3)


def test_a_planned_state_counts_even_if_the_start_decides_it():
    game = slider(Constraint(lambda x, u: 1 - x[0, 0]))
    for start, status in (([0.0, 2.0], Status.RELAXED), ([2.0, -1.5], Status.CONVERGED)):
        found = level2.solve(game, [start], [0.0])
        assert found.status == status
        assert found.states[2:, 0, 0].max() < 1 + 1e-6
        assert level2.check_nash(game, [start], [0.0], found.controls).is_nash == found.converged


def rows(matrix, state, controls):
    return matrix @ jnp.append(state, controls) - np.array([1.0, 0.1])


def test_rows_of_one_constraint_are_told_apart():
    """One row reads the state and one the control, through the zeros of a matrix."""
    game = walker(Constraint(Partial(rows, np.diag([1.0, -1.0]))))
    found = level2.solve(game, [[3.0]], [-5.0])
    assert found.converged
    np.testing.assert_allclose(found.states.ravel(), [3, 1.3, 1.2, 1.1, 1], atol=1e-6)
    assert level2.check_nash(game, [[3.0]], [-5.0], found.controls)


def test_the_status_does_not_rest_on_the_analysis_of_rows():
    """A loop hides that the first row reads no control, so the solver leaves it out at the last step."""

    def rows(state, controls):
        return jax.lax.map(lambda value: value + 1.0, jnp.append(state, 1e-3 * controls))

    found = level2.solve(walker(Constraint(rows)), [[0.0]], [-5.0])
    assert found.states[-1, 0, 0] < -1.5
    assert found.status == Status.RELAXED


@pytest.mark.parametrize(
    ("constraint", "advice"),
    [
        (Constraint(lambda x, u: u[0, 0] - 0.5, equality=True, steps=[-1]), r"write steps=\[-2\]"),
        (Constraint(lambda x, u: u[0, 0] + x[0, 0], steps=[0, -1]), r"write steps=\[-2\]"),
        (Constraint(lambda x, u: u[0, 0], steps=4), r"write steps=\[-2\]"),
        (Constraint(lambda x, u: x[0, 1], steps=0), "first reach it at step 1"),
        (Constraint(lambda x, u: x[0, 0], steps=[0, 1]), "first reach it at step 2"),
        (Constraint(lambda x, u: 1.0), "No control ever"),
        (Constraint(lambda x, u: x[0, 0], steps=[]), "names no step"),
    ],
)
def test_a_constraint_that_can_bind_nothing_is_an_error(constraint, advice):
    with pytest.raises(level2.GameError, match=advice):
        level2.solve(slider(constraint), [[4.0, 0.0]], [0.0])


def test_the_last_control_can_be_constrained():
    both_ask_for_a_half = Partial(rows, np.array([[0.0, 2.0], [0.0, 0.2]]))
    found = level2.solve(walker(Constraint(both_ask_for_a_half, steps=-2)), [[4.0]], [0.0])
    assert found.controls[-1, 0, 0] == pytest.approx(0.5)


def test_a_control_that_nothing_depends_on_leaves_derivatives_right():
    def second(padding, x, u, goal):
        return (x[1, 0] - goal) ** 2 + u[1, 0] ** 2 + padding * u[1, 1] ** 2

    def first(x, u, goal):
        return (x[0, 0] - goal) ** 2 + (x[0, 0] - x[1, 0]) ** 2 + u[0] @ u[0]

    def one_control(x, u):
        return x.at[0].add(u[0])

    def end(goals, padding):
        sizes = {"state_size": 2, "control_size": 2}
        game = walker([], dynamics=[walk, one_control], costs=[first, Partial(second, padding)], **sizes)
        found = level2.solve(game, [[4.0, 1.0], [-4.0, 0.0]], goals)
        return found.states[-1, 0, 0], found.converged

    (regular, _), (singular, converged) = (jax.grad(end, has_aux=True)(jnp.ones(2), padding) for padding in (1.0, 0.0))
    assert converged
    assert np.all(np.asarray(regular) > 0.1)
    np.testing.assert_allclose(singular, regular, rtol=1e-5)


def test_other_searches_follow_where_the_nearest_fails():
    def move(x, u):
        return jnp.concatenate([x[:2] + 0.1 * x[2:] + 0.005 * u, x[2:] + 0.1 * u])

    def gap(x):
        return jnp.linalg.norm(x[0, :2] - x[1, :2])

    def tracker(x, u, goal):
        return gap(x) ** 2 + 0.1 * u[0] @ u[0] + 50 * jnp.maximum(0, 0.7 - gap(x)) ** 3

    def target(x, u, goal):
        return jnp.sum((x[1, :2] - goal) ** 2) + 0.1 * u[1] @ u[1] + 50 * jnp.maximum(0, 0.7 - gap(x)) ** 3

    sizes = {"horizon": 10, "state_size": 4, "control_size": 2, "parameter_shape": (2,), "control_bounds": (-10, 10)}
    game = walker(Constraint(lambda x, u: gap(x) - 0.5), dynamics=[move] * 2, costs=[tracker, target], **sizes)
    model = level2.Model(game=game, parameter_bounds=(-3, 3), noise=0.02)
    beliefs = [[[0, 0], [-1, 1.5]], [[0, 0], [1.5, 1]]]
    episode = level2.simulate(model, beliefs=beliefs, initial_state=[[-2, -1, 0, 0], [0, 0, 0, 0]], steps=20)
    assert not episode.status.any()


def test_an_unbounded_cost_fails_and_a_simulation_warns_of_it():
    model = level2.Model(game=walker([], costs=[lambda x, u, goal: -(u[0, 0] ** 2)]), parameter_bounds=(0, 1), noise=0)
    found = level2.solve(model.game, [[0]], [0], max_iterations=100)
    assert (found.status, found.converged) == (Status.FAILED, False)
    with pytest.warns(RuntimeWarning, match="2 of 2 solves failed, first player 0's at step 0"):
        level2.simulate(model, beliefs=[[0]], initial_state=[[0]], steps=2)


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
@pytest.mark.parametrize("place", ["Partial", "closure", "bound"])
def test_a_traced_constant_is_told_to_become_a_parameter(transform, place):
    def end(weight):
        changes = {
            "Partial": {"costs": [Partial(lambda weight, *arguments: weight * homing(*arguments), weight)]},
            "closure": {"costs": [lambda *arguments: weight * homing(*arguments)]},
            "bound": {"control_bounds": (-weight, weight)},
        }
        return level2.solve(walker([], **changes[place]), [[4.0]], [0.0]).states[-1, 0, 0]

    with pytest.raises(level2.GameError, match="Move that value into `parameters`"):
        transform(end)(1.0)
