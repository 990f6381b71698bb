"""The posterior against exact answers, finite differences and its own claims of coverage."""

import linear_game
import numpy as np
import pytest
from linear_game import belief_prior, drawn, exact_posterior
from scipy.stats import norm

import level2
from level2.observers.state_space import state_space
from level2.planners.driving.game import driving_model

STEPS = 12


@pytest.fixture(scope="module")
def model():
    return linear_game.model()


def assert_matches(result, mean, covariance):
    spread = np.sqrt(np.maximum(covariance.diagonal(), 0))
    np.testing.assert_allclose(result.estimate.ravel(), mean, atol=0.01)
    np.testing.assert_allclose(result.covariance, covariance, atol=0.005)
    ends = mean[:, None] + spread[:, None] * norm.ppf([0.05, 0.95])
    np.testing.assert_allclose(np.reshape([result.interval, result.initial_interval], (2, 4, 2)), [ends] * 2, atol=0.02)


@pytest.mark.parametrize(("level", "seed"), [(1, 0), (2, 1), (2, 2)])
def test_the_posterior_and_the_evidence_are_exact_in_a_linear_game(model, level, seed):
    _, seen = drawn(level, STEPS, np.random.default_rng(seed))
    (*one, evidence_one), (*two, evidence_two) = (exact_posterior(seen, belief_prior(each)) for each in (1, 2))
    found = level2.infer(seen, scenario=model, noise=linear_game.NOISE)
    assert_matches(found, *two)
    assert found.log_bayes_factor == pytest.approx(evidence_two - evidence_one, abs=0.02)
    assert_matches(level2.infer(seen, 1, scenario=model, noise=linear_game.NOISE), *one)


def test_known_values_and_each_samples_noise_enter_exactly(model):
    random = np.random.default_rng(3)
    beliefs, seen = drawn(1, STEPS, random)
    noise = random.choice([0.05, 0.5], seen.shape)
    seen = random.normal(seen, np.sqrt(noise**2 - linear_game.NOISE**2))
    known = np.array([[beliefs[0, 0], np.nan], [np.nan, np.nan]])
    evidences = []
    for level, is_known in ((1, [1, 0, 1, 0]), (2, [1, 0, 0, 0])):
        mean, covariance = belief_prior(level)
        free = 1 - np.array(is_known)
        *exact, evidence = exact_posterior(
            seen, (np.where(free, mean, known[0, 0]), covariance * np.outer(free, free)), noise
        )
        found = level2.infer(seen, level, scenario=model, noise=noise, known=known)
        assert_matches(found, *exact)
        evidences.append(evidence)
    assert found.log_bayes_factor == pytest.approx(evidences[1] - evidences[0], abs=0.02)
    assert found.interval[0, 0].tolist() == [known[0, 0]] * 2


def test_a_forecasts_band_is_exact_in_a_linear_game(model):
    _, seen = drawn(2, STEPS, np.random.default_rng(4))
    mean, spread = linear_game.exact_forecast(seen, belief_prior(2))
    found = level2.infer(seen, scenario=model, noise=linear_game.NOISE)
    ahead = found.observer.forecast(found.observer_state, 1, draws=1000)
    # The ends of 1,000 draws' band are off by 0.07 standard deviations, and those of a 75% band by 0.5.
    ends = (ahead.interval.reshape(2, 2) - mean[:, None]) / spread[:, None]
    np.testing.assert_allclose(ends, [norm.ppf([0.05, 0.95])] * 2, atol=0.2)


def test_the_papers_method_serves_a_users_model():
    model = linear_game.model(parameter_prior=(0, np.inf), parameter_bounds=(-4, 4))
    _, seen = drawn(1, STEPS, np.random.default_rng(5))
    found = level2.infer(seen, 1, "gradient", model, window=STEPS)
    np.testing.assert_allclose(found.estimate.ravel(), exact_posterior(seen, belief_prior(1))[0], atol=0.2)
    mean, _ = linear_game.exact_forecast(seen, belief_prior(1))
    np.testing.assert_allclose(level2.forecast(found, 1).ravel(), mean, atol=0.1)


def test_the_90_percent_intervals_cover_under_a_flat_prior():
    # Of 200 entries, an observer that held 75% would pass less than once in 1,000 runs.
    result = level2.check(linear_game.model(parameter_prior=(0, np.inf), parameter_bounds=(-2, 2)), 100, steps=6)
    mistaken = level2.observers.checking.Check(result.trials[1::2])
    held = np.abs(np.concatenate([mistaken.ranks("own"), mistaken.ranks("beliefs")]) - 0.5) <= 0.45
    assert len(held) == 200
    assert 0.85 < held.mean() < 0.97
    assert result.false_alarms <= 0.02


@pytest.mark.parametrize("closes_in", [False, True])
def test_an_intervals_jacobian_is_its_finite_differences(closes_in):
    road = level2.Scenario(learning=0.5, inference={"correlated_noise": 0.05, "target_drift": 0.1})
    space = state_space(driving_model(road, 2), 2)
    point = np.random.default_rng(0).normal(0, 0.05, space.size + space.disturbances)
    point[space.state] = [1.0, 3.0, 0.0, 1.5, 3.0, 3.7, -0.3, 1.6]
    point[space.unknowns][space.tying.places[..., 0]] = [[1.0, 1.3], [1.6, 1.1]]

    def interval(at):
        learners = space.tying.places[0, 1, : int(closes_in)]
        return space.interval(at[: space.size], at[space.size :], space.steps, 0, learners)

    step = 1e-5
    slopes = [
        (interval(point + push).value - interval(point - push).value) / (2 * step) for push in step * np.eye(len(point))
    ]
    jacobian = interval(point).jacobian
    np.testing.assert_allclose(jacobian, np.transpose(slopes), atol=1e-4)
    first_cars_belief = space.unknowns.start + space.tying.places[0, 1, 0]
    assert np.abs(jacobian[: 3 * space.observation_size + 4, first_cars_belief]).max() > 0.01
