"""The filter, the smoother and the evidence, against one dense Gaussian over a whole chain."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from level2.observers.filtering.kalman import Gaussian, filter_step, last_step, shock_statistics, smooth

STATES, PUSHES, SEEN, STEPS = 4, 3, 5, 6


@pytest.mark.parametrize("seed", range(5))
def test_the_chain_agrees_with_the_dense_answer(seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(STATES, STATES - 1))  # singular, as tied unknowns make it
    first = Gaussian(random.normal(size=STATES), root @ root.T)
    variances = random.uniform(0.1, 2, PUSHES)
    jacobians = random.normal(size=(STEPS, SEEN + STATES, STATES + PUSHES)) / 2
    offsets, values = random.normal(size=(STEPS, SEEN + STATES)), random.normal(size=(STEPS, SEEN))
    weights = random.uniform(0.5, 3, (STEPS, SEEN)) * (random.random((STEPS, SEEN)) > 0.3)
    added = np.diag(random.uniform(0, 1, STATES))

    updates, state = [], first
    for step in range(STEPS):
        updates.append(
            filter_step(state, offsets[step], jacobians[step], variances, values[step], weights[step], added)
        )
        state = updates[-1].after

    # Everything is an affine function of [1, first state, each step's disturbances and added noise].
    covariance = block_diag(0, first.covariance, *[np.diag(variances), added] * STEPS)
    mean = np.pad(np.append(1, first.mean), (0, len(covariance) - 1 - STATES))
    one, state_map, *rest = np.split(np.eye(len(mean)), np.cumsum([1, STATES, *[PUSHES, STATES] * STEPS])[:-1])
    point_maps, seen_maps = [], []
    for step in range(STEPS):
        point_maps.append(np.vstack([state_map, rest[2 * step]]))
        outputs = offsets[step][:, None] * one + jacobians[step] @ point_maps[-1]
        seen_maps.append(outputs[:SEEN])
        state_map = outputs[SEEN:] + rest[2 * step + 1]
    used = weights > 0
    seen_map = np.array(seen_maps)[used]
    spread = seen_map @ covariance @ seen_map.T + np.diag(weights[used] ** -2.0)
    gain = np.linalg.solve(spread, seen_map @ covariance).T
    evidence = multivariate_normal(seen_map @ mean, spread).logpdf(values[used])
    prior_mean = mean
    mean, covariance = mean + gain @ (values[used] - seen_map @ mean), covariance - gain @ seen_map @ covariance

    constants = np.log(2 * np.pi / weights[used] ** 2).sum()
    assert sum(update.cost for update in updates) + constants == pytest.approx(-2 * evidence)
    np.testing.assert_allclose(state.mean, state_map @ mean, atol=1e-7)
    np.testing.assert_allclose(state.covariance, state_map @ covariance @ state_map.T, atol=1e-7)
    np.testing.assert_allclose(smooth(updates, list(jacobians), variances), np.array(point_maps) @ mean, atol=1e-7)
    # A shock to a step's first state has the effect of the noise that the step before adds.
    scores, informations = shock_statistics(updates, list(jacobians))
    for step in range(1, STEPS):
        effect, errors = seen_map @ rest[2 * step - 1].T, values[used] - seen_map @ prior_mean
        np.testing.assert_allclose(scores[step], effect.T @ np.linalg.solve(spread, errors), atol=1e-6)
        np.testing.assert_allclose(informations[step], effect.T @ np.linalg.solve(spread, effect), atol=1e-6)
    last = last_step(updates[-1], jacobians[-1], variances, weights[-1])
    np.testing.assert_allclose(last.covariance, point_maps[-1] @ covariance @ point_maps[-1].T, atol=1e-7)


def test_what_is_not_finite_is_refused():
    with pytest.raises(FloatingPointError):
        filter_step(Gaussian(np.zeros(1), np.eye(1)), np.zeros(2), np.full((2, 2), np.nan), *np.ones((3, 1)))
