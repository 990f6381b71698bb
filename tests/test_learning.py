"""Drivers who learn, the ramp, and the driver who knows how it is being read."""

import copy

import gymnasium as gym
import numpy as np
import pytest

import level2

DRIVE, RAMP = "LaneChangeL2Drive-v0", "LaneChangeL2Ramp-v0"
BESIDE_A_GAP = [[1.8, 38, 0, 5], [5.4, 34, 0, 5], [1.8, 30, 0, 5], [1.8, 22, 0, 5]]


def drive(env, policy, seed, steps):
    (observation, info), total = env.reset(seed=seed), 0.0
    for _ in range(steps):
        observation, reward, terminated, _, info = env.step(policy(observation))
        total += reward
        if terminated:
            break
    return total, info


def test_a_lone_driver_is_read_rightly_and_sooner_at_a_higher_rate():
    apart = {"initial_state": [[1, 1, 0, 2], [3, 12, 0, 2]], "beliefs": [[1, 3], [0.5, 1]], "steps": 60}
    fixed, slow, fast = (level2.simulate(apart | {"learning": rate}).beliefs for rate in (0, 0.3, 2))
    assert np.ptp(fixed, axis=0).max() == 0
    np.testing.assert_allclose(fast[-1], 1, atol=0.05)
    assert 3 > slow[20, 0, 1] > fast[20, 0, 1] > 1


def test_the_environment_learns_as_simulate_does_and_the_observer_follows():
    road = level2.Scenario(beliefs=[[1, 3], [2, 1]], learning=True, steps=40)
    episode = level2.simulate(road)
    _, info = drive(gym.make("LaneChangeL2-v0", scenario=road), lambda _: [0, 0], 0, 40)
    np.testing.assert_allclose(info["beliefs"], episode.beliefs[-1], atol=1e-6)
    assert np.abs(episode.beliefs[-1] - episode.beliefs[0]).max() > 0.5
    result = level2.infer(episode.observations, scenario=road, drivers="exact")
    np.testing.assert_allclose(result.estimate, episode.beliefs[-1], atol=0.4)


def test_individual_drivers_are_drawn_at_each_reset():
    fixed = {"initial_state": [[1, 1, 0, 1], [3.2, 9, 0, 1]], "beliefs": [[1.5, 1], [1, 1]]}
    for drivers, kinds in (("exact", 1), ("individual", 3)):
        env = gym.make(DRIVE, drivers=drivers, **fixed)
        assert len({drive(env, lambda _: [0, 0], seed, 1)[1]["controls"][0, 0] for seed in (0, 1, 2, 0)}) == kinds


@pytest.mark.parametrize(("believed", "willing", "opens"), [(1.8, 1, True), (5.4, 1, False), (1.8, 0, False)])
def test_a_gap_opens_only_for_a_willing_driver_who_believes(believed, willing, opens):
    beliefs = np.full((4, 4), 1.8)
    beliefs[[0, 2, 3], 1] = believed
    env = gym.make(RAMP, initial_state=BESIDE_A_GAP, beliefs=beliefs, learning=False, willing=willing)
    lons = drive(env, lambda _: [0, 0], 0, 30)[1]["state"][:, 1]
    assert (lons[0] - lons[2] > 9.5) == opens


def test_the_ramp_ends_and_forcing_is_costly():
    env = gym.make(RAMP, initial_state=BESIDE_A_GAP, willing=0)
    _, info = drive(env, lambda _: [0, 0], 0, 150)
    assert info["off_road"]
    assert 90 < info["state"][1, 1] < 91
    edging = [drive(env, lambda seen, lat=lat: [lat - seen[0] - seen[2], 0], 0, 40)[0] for lat in (5.4, 3.85)]
    assert edging[1] < edging[0] - 10


def test_the_aware_driver_signals_and_reads_its_follower():
    beliefs = np.full((4, 4), 1.8)
    beliefs[[0, 2, 3], 1] = 6.5
    env = gym.make(RAMP, initial_state=BESIDE_A_GAP, beliefs=beliefs, drivers="exact", render_mode="rgb_array")
    driver = level2.AwareDriver(env)
    _, info = drive(env, driver, 0, 70)
    assert info["merged"]
    assert info["state"][2, 1] < info["state"][1, 1] < info["state"][0, 1]
    assert driver.estimate[2, 1] == pytest.approx(info["beliefs"][2, 1], abs=0.6)
    shown = env.render()
    env.unwrapped.display.add()
    assert (shown != env.render()).any()


def test_the_aware_driver_sees_observations_only():
    env, seen, actions = gym.make(DRIVE, belief_range=(2.5, 3.5), learning=True), [], []
    driver, twin = (level2.AwareDriver(gym.make(DRIVE, beliefs=[[1, believed], [1, 1]])) for believed in (1.0, 3.5))
    drive(env, driver, 1, 2)
    driver.reset()
    _, info = drive(env, lambda now: seen.append(now) or actions.append(driver(now)) or actions[-1], 0, 45)
    assert (info["merged"], info["contact"]) == (True, False)
    np.testing.assert_array_equal([twin(now) for now in seen[:9]], actions[:9])
    np.testing.assert_array_equal(copy.deepcopy(driver).estimate, driver.estimate)
    with pytest.raises(level2.InferenceError, match="drives one"):
        level2.AwareDriver(gym.make("LaneChangeL2-v0"))
