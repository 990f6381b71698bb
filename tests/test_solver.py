import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ipopt import LaneChange
from reference import random_games, reference_games

import level2
from level2 import Status

GAME, GAMES = level2.lane_change_game(), reference_games()


def first(kind):
    game = next(game for game in GAMES if game["kind"] == kind)
    return game["initial_state"], game["targets"]


def test_every_reference_game_matches():
    assert len(GAMES) == 80
    for game in GAMES:
        found = level2.solve(GAME, game["initial_state"], game["targets"])
        assert found.converged
        assert found.residual < 1e-6
        np.testing.assert_allclose(found.controls, game["controls"], atol=1e-3)
    assert found.states.shape == (15, 2, 4)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("kind", ["free", "minimum"])
def test_cooperative_selection_agrees_with_ipopt(kind):
    found = level2.solve(GAME, *first(kind), selection="cooperative")
    np.testing.assert_allclose(found.controls, LaneChange().solve(*first(kind)), atol=1e-3)


def test_a_saddle_is_nash_but_not_cooperative():
    start, targets = first("saddle")
    saddle, other = (level2.solve(GAME, start, targets, selection=name) for name in ("nearest", "cooperative"))
    assert np.abs(saddle.controls - other.controls).max() > 0.1
    assert level2.check_nash(GAME, start, targets, saddle.controls)
    assert not level2.check_nash(GAME, start, targets, 0.9 * saddle.controls)


def test_derivatives_agree_with_finite_differences():
    def controls(inputs):
        return level2.solve(GAME, inputs[:8].reshape(2, 4), inputs[8:]).controls.ravel()

    points = np.array([np.append(*first(kind)) for kind in ("free", "minimum", "saddle")])
    with jax.enable_x64(True):
        forward, reverse = (jax.jit(jax.vmap(mode(controls)))(points) for mode in (jax.jacfwd, jax.jacrev))
    numeric = [[(controls(p + h) - controls(p - h)) / 2e-5 for h in 1e-5 * np.eye(10)] for p in points]
    np.testing.assert_allclose(forward, np.swapaxes(numeric, 1, 2), atol=2e-3, rtol=1e-3)
    np.testing.assert_allclose(forward, reverse, atol=1e-9)


def test_gradient_in_single_precision_and_at_zero_distance():
    start = jnp.array([[2.0, 1, 0, 1], [2.0, 1, 0, 1]])
    slope = jax.grad(lambda targets: level2.solve(GAME, start, targets).states[-1, 0, 0])(jnp.array([1.0, 3.0]))
    assert slope.dtype == np.float32
    assert np.isfinite(slope).all()


def test_random_games_are_converged_or_truthfully_relaxed():
    starts, targets = random_games(300, seed=1)
    found = level2.solve(GAME, starts, targets)
    assert np.isfinite(found.controls).all()
    assert set(found.status) == {Status.CONVERGED, Status.RELAXED}
    later = found.states[:, 2:]
    gaps = np.linalg.norm(later[:, :, 0, :2] - later[:, :, 1, :2], axis=-1).min(axis=1)
    outside = ((later[..., :2] < -1e-6) | (later[..., :2] > np.add([4, 50], 1e-6))).any(axis=(1, 2, 3))
    np.testing.assert_array_equal(found.status == Status.RELAXED, (gaps < 2 - 1e-6) | outside)
    np.testing.assert_allclose(found.controls[7], level2.solve(GAME, starts[7], targets[7]).controls, atol=1e-9)


@pytest.mark.parametrize(
    ("start", "targets", "cause"),
    [(np.zeros((2, 3)), [1, 1], r"initial_state must have shape \(2, 4\)"), (np.ones((2, 4)), [1, np.nan], "finite")],
)
def test_bad_arguments_are_named(start, targets, cause):
    with pytest.raises(level2.GameError, match=cause):
        level2.solve(GAME, start, targets)
