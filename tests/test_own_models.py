"""What users can tell an observer of their own players, on two walkers."""

import jax
import numpy as np
import pytest
import walkers

import level2

STEPS = 14
STYLE_PRIOR = (0.0, [np.inf, np.inf, 0.15, 0.15])
PRECISE = {"noise": 0.002, "control_noise": 0.002}  # so that one short walk shows a style


@pytest.fixture(scope="module")
def exact():
    return walkers.model()


@pytest.fixture(scope="module")
def styled():
    return walkers.model(traits=True, parameter_prior=STYLE_PRIOR, **PRECISE)


@pytest.fixture(scope="module")
def mistaken(exact):
    beliefs, start, _ = walkers.case(0, wrong=True)
    return level2.simulate(exact, beliefs=beliefs, initial_state=start, steps=STEPS)


def walked(model, style, seed, wrong=False):
    beliefs, start, _ = walkers.case(seed, wrong)
    beliefs = np.concatenate([beliefs, np.broadcast_to(style, (2, 2, 2))], axis=-1)
    return level2.simulate(model, beliefs=beliefs, initial_state=start, steps=STEPS, seed=seed).observations


@pytest.mark.parametrize("step", [0, 1])
def test_an_outlier_is_set_aside_and_reported_even_at_the_start(exact, mistaken, step):
    spoilt, without = mistaken.observations.copy(), mistaken.observations.copy()
    spoilt[step, 0, 1] += 2
    without[step, 0, 1] = np.nan
    found, expected = (level2.infer(seen, scenario=exact) for seen in (spoilt, without))
    assert found.faults == ((step, 0, "outliers"),)
    assert found.misunderstanding
    assert found.log_bayes_factor == pytest.approx(expected.log_bayes_factor, abs=0.5)


def test_an_earlier_result_narrows_the_styles(styled):
    style = np.array([[0.25, -0.2], [-0.25, 0.2]])
    earlier = level2.infer(walked(styled, style, 1), scenario=styled)
    seen = walked(styled, style, 2)[:8]
    alone, familiar = (level2.infer(seen, scenario=styled, drivers=drivers) for drivers in ("auto", earlier))
    assert list(alone.style) == ["parameter [2]", "parameter [3]", "learning_rate"]
    np.testing.assert_allclose(familiar.style["parameter [2]"][0], familiar.estimate[[0, 1], [0, 1], 2])
    widths = [np.diff(each.style["parameter [2]"][1]).mean() for each in (alone, familiar)]
    assert widths[1] < 0.8 * widths[0]


def test_an_earlier_result_without_styles_warns(exact, mistaken):
    earlier = level2.infer(mistaken.observations[:7], scenario=exact)
    with pytest.warns(UserWarning, match="carries nothing over"):
        level2.Observer(exact, drivers=earlier)


def test_a_shared_parameter_is_one_number(styled):
    model = walkers.model(traits=True, parameter_prior=STYLE_PRIOR, shared_parameters=[0, 0, 1, 0], **PRECISE)
    found = level2.infer(walked(styled, [0.3, 0.0], 3), scenario=model)
    assert np.ptp(found.estimate[..., 2]) == 0 < np.ptp(found.estimate[..., 3])
    assert found.estimate[0, 0, 2] > 0.1  # from a prior mean of 0, towards 0.3
    assert found.summary().count("parameter [2]") == 1


def poses(state):
    return state[:, :3] + np.array([0, 0, np.pi])


def test_headings_may_wrap(mistaken):
    plain, marked = (walkers.model(observe=poses, angles=angles) for angles in (False, [False, False, True]))
    unwrapped = np.random.default_rng(0).normal([poses(state) for state in mistaken.states], 0.02)
    wrapped = unwrapped.copy()
    wrapped[..., 2] = np.angle(np.exp(1j * wrapped[..., 2]))
    found, expected = level2.infer(wrapped, scenario=marked), level2.infer(unwrapped, scenario=plain)
    assert found.explained
    np.testing.assert_allclose(found.estimate, expected.estimate, atol=1e-3)
    assert "angle that wraps" in level2.infer(wrapped[:9], scenario=plain).summary()


def test_known_values_that_differ_are_a_misunderstanding(exact, mistaken):
    known = mistaken.beliefs[0]
    found = level2.infer(mistaken.observations[:8], scenario=exact, known=known)
    np.testing.assert_allclose(found.estimate, known)
    assert found.misunderstanding
    assert "known values themselves" in found.summary()
    with pytest.raises(level2.InferenceError, match="known gives different values"):
        level2.Observer(exact, level=1, known=known)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"parameter_prior": (0, -1)}, "parameter_prior's spread"),
        ({"parameter_prior": (np.zeros(3), 1)}, "parameter_prior's mean"),
        ({"parameter_prior": 1.0}, "parameter_prior must be"),
        ({"parameter_prior": (50, 1)}, "parameter_prior lies"),
        ({"shared_parameters": [True] * 3}, "shared_parameters must"),
        ({"shared_parameters": [True, False]}, "shared_parameters marks needs the same bounds"),
        ({"angles": [True] * 3}, "angles must"),
        ({"angles": [False] * 3}, "angles must"),
    ],
)
def test_a_wrong_model_names_the_setting(settings, cause):
    with pytest.raises(level2.GameError, match=cause):
        walkers.model(**settings)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"known": np.full((2, 2, 2), 9.0)}, r"known\[0\]\[0\] holds 9, outside the bounds of 3 to 6"),
        ({"known": np.zeros(3)}, "known must be"),
        ({"noise": np.ones(5)}, "noise must"),
        ({"noise": -np.ones((2, 2))}, "noise must"),
        ({"method": "gradient", "offline": True}, "takes no offline"),
    ],
)
def test_a_wrong_setting_is_named(exact, mistaken, settings, cause):
    with pytest.raises(level2.InferenceError, match=cause):
        level2.infer(mistaken.observations, scenario=exact, **settings)


def test_what_a_method_cannot_honour_is_refused_or_warned_of(styled):
    road = level2.highway([0, 3.6, 7.2])
    with pytest.raises(level2.InferenceError, match="takes no parameter_prior"):
        level2.Observer(styled, method="gradient")
    with pytest.raises(level2.InferenceError, match="known="):
        level2.Observer(road, known=np.nan)
    with pytest.warns(UserWarning, match="window has no effect"):
        level2.Observer(road, window=20)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_tracing_says_what_can_be_traced(transform):
    observer = level2.Observer()
    with pytest.raises(level2.InferenceError, match="jax_env"):
        transform(lambda sample: observer.update(observer.init(), sample))(np.ones((2, 2)))
    with pytest.raises(level2.GameError, match="jax_env"):
        transform(lambda beliefs: level2.simulate(beliefs=beliefs))(np.ones((2, 2)))
