"""Drivers with a style of their own, and evidence that comes from data alone."""

import json

import numpy as np
import pytest
from individual_drivers import reference_trials
from reference import mismatched_episode

import level2
from level2.observers.styles import matched
from level2.planners.driving.individuals import individual_model
from level2.planners.driving.population import game_for
from level2.tracks.faults import find_breaks, find_frozen

PUSHY = level2.Scenario(desired_speed=(2.3, 1.8), buffer=1.7, weights={"lane": 1.5}, steps=60)


@pytest.fixture(scope="module")
def trials():
    return reference_trials()


@pytest.fixture(scope="module")
def pushy():
    return level2.infer(level2.simulate(PUSHY).observations)


@pytest.mark.parametrize(("deviation", "horizon"), [(0.0, 15), (np.log(19 / 14) / 0.2, 20)])
def test_the_model_of_style_plays_as_such_drivers_do(deviation, horizon):
    beliefs = np.zeros((2, 2, 9))
    beliefs[..., :7] = [1.0, np.log(1.5) / 0.3, 0, 0, 1.0, np.log(0.9) / 0.08, deviation]
    beliefs[1, :, -1] = 1
    real = level2.Scenario(weights={"lane": 1.5}, desired_speed=2.15, buffer=1.8, horizon=horizon, steps=45)
    model = individual_model(level2.Scenario(), 2)
    hard = level2.Model(
        game=game_for("individual", level2.Scenario()), parameter_bounds=(-9, 9), noise=0, replan_every=3
    )
    expected = level2.simulate(real).states[..., :2]
    # A spring can let the other car go first where the choice is close, as it is with the longer horizon.
    for players, numbers, room in [(hard, 7, 0.04)] if deviation else [(hard, 7, 1e-6), (model, 9, 0.25)]:
        played = level2.simulate(players, beliefs=beliefs[..., :numbers], initial_state=real.initial_state, steps=45)
        np.testing.assert_allclose(played.states[..., :2], expected, atol=room)


def test_style_is_found_and_is_no_misunderstanding(pushy):
    assert (pushy.drivers, pushy.misunderstanding) == ("individual", False)
    speeds, interval = pushy.style["desired_speed"]
    np.testing.assert_allclose(speeds, [2.3, 1.8], atol=0.06)
    assert np.all((interval[:, 0] < speeds) & (speeds < interval[:, 1]))
    assert pushy.style["buffer"][0] == pytest.approx(1.7, abs=0.12)
    assert "For vehicle 0, desired speed is 2." in pushy.summary()


def test_a_mistake_is_told_from_a_style(trials):
    innocent, mistaken = (level2.infer(trials[episode].observations[:62]) for episode in (6, 19))
    assert (innocent.misunderstanding, mistaken.misunderstanding) == (False, True)
    assert "only if" not in mistaken.summary()


def test_a_verdict_for_exact_drivers_alone_says_so():
    seen = mismatched_episode(1.0, 3).observations[:62]
    assert "if the drivers are exactly as the scenario says" in level2.infer(seen, drivers="exact").summary()


def test_an_earlier_episode_narrows_the_style(pushy):
    seen = level2.simulate(PUSHY, steps=15, seed=1).observations
    fresh, familiar = (level2.infer(seen, drivers=drivers).style["desired_speed"] for drivers in ("individual", pushy))
    assert np.all(np.diff(familiar[1]) < np.diff(fresh[1]) / 2)
    np.testing.assert_allclose(familiar[0], [2.3, 1.8], atol=0.08)


def test_styles_follow_vehicle_ids(pushy):
    before, after = pushy.style_posterior, matched(pushy, ("0", "1"), ("1", "new")).style_posterior
    (first, newcomer), (_, second) = after.mean.reshape(2, -1), before.mean.reshape(2, -1)
    np.testing.assert_array_equal(first, second)
    np.testing.assert_array_equal(np.isnan(newcomer), [not trait.shared for trait in before.traits])
    with pytest.raises(level2.InferenceError, match="same id"):
        matched(pushy, ("0", "1"), ("a", "b"))
    with pytest.raises(level2.InferenceError, match="do not carry over"):
        level2.Observer(level2.Scenario(buffer=1.5), drivers=pushy)


@pytest.mark.parametrize("settings", [{"drivers": "pushy"}, {"drivers": "individual", "method": "gradient"}])
def test_a_wrong_kind_of_drivers_is_refused(settings):
    with pytest.raises(level2.InferenceError, match="drivers"):
        level2.Observer(**settings)


@pytest.mark.parametrize("drivers", ["exact", "auto"])
def test_beliefs_without_effect_give_no_evidence(drivers):
    apart = level2.Scenario(initial_state=[[1, 30, 0, 2], [3, 1, 0, 2]], beliefs=[[1, 3], [2, 1]], steps=65)
    result = level2.infer(level2.simulate(apart).observations, drivers=drivers)
    assert result.log_bayes_factor == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("fault", ["step", "frozen", "outliers"])
def test_a_fault_of_the_data_is_reported_and_is_no_belief(fault):
    seen = mismatched_episode(0.0, 5).observations[:62].copy()
    if fault == "step":
        seen[20:, 1, 1] -= 1.0
    elif fault == "frozen":
        seen[20:32, 1] = seen[19, 1]
    else:
        seen[20:26, 1] += np.random.default_rng(0).normal(0, 2, (6, 2))
    result = level2.infer(seen, drivers="exact")
    assert result.explained
    assert result.log_bayes_factor < 1
    assert {(20, 1, fault), (21, 1, fault)} & set(result.faults)  # A burst's first sample may look sound.
    assert "a fault of the data" in result.summary()


def test_hard_driving_and_standing_still_are_no_faults():
    random, time = np.random.default_rng(0), np.arange(200) / 10
    swerving = np.cumsum(np.cumsum(5 * np.sign(np.sin(3 * time)))) / 100
    stopping = 30 * np.minimum(time, 6) - 2.5 * np.minimum(time, 6) ** 2
    track = np.column_stack([swerving, stopping])
    for noise in (0.005, 0.1):
        assert not find_breaks(random.normal(track, noise), np.full(2, noise), 0.05).steps.any()
    assert not find_frozen(track, np.full(2, 0.1)).any()


def test_check_counts_what_an_observer_gets_right(command, tmp_path):
    printed = command("check", "--episodes", 4, "--steps", 25, "--drivers", "exact", "--workers", 1)
    assert "of 8 own parameters" in printed
    assert "False alarms: 0 of 2" in printed
    assert (tmp_path / "out/check/calibration.png").stat().st_size > 10_000


def test_the_command_gives_the_style(command):
    command("simulate", "--steps", 10, "-o", "run.csv")
    record = json.loads(command("infer", "run.csv", "--json", "--drivers", "individual"))
    assert record["drivers"] == "individual"
    assert np.shape(record["style"]["lane_weight"]["interval"]) == (2, 2)
