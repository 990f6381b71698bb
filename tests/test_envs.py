import copy
import json
import pickle
from pathlib import Path

import gymnasium as gym
import jax
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test

import level2

WATCH, DRIVE, RAMP = IDS = "LaneChangeL2-v0", "LaneChangeL2Drive-v0", "LaneChangeL2Ramp-v0"
each_id = pytest.mark.parametrize("env_id", IDS)


def future(env, steps=8):
    return np.array([np.append(*env.step([-0.05, 0.1])[:2]) for _ in range(steps)])


@each_id
def test_check_env(env_id):
    env = gym.make(env_id).unwrapped
    check_env(env)
    assert env.metadata["render_fps"] == 10


def test_zero_actions_give_the_papers_play_and_its_cost():
    env, episode = gym.make(WATCH, beliefs=[[1, 3], [3, 1]]), level2.simulate("deadlock")
    observation, first = env.reset(seed=0)
    errors = []
    for step in range(150):
        observation, reward, terminated, truncated, info = env.step([0, 0])
        (lat, _, v_lat, v_lon), control = episode.states[step, 1], episode.controls[step, 1]
        assert -reward == pytest.approx((lat - 1) ** 2 + 0.5 * (v_lat**2 + (v_lon - 2) ** 2) + 0.1 * control @ control)
        assert (terminated, truncated) == (False, step == 149)
        errors.append(observation - info["state"][:, :2])
    assert np.std(errors) == pytest.approx(0.1, rel=0.1)
    assert info["outcome"] == "deadlocked"
    assert jax.tree.map(lambda a: (type(a), np.shape(a)), info) == jax.tree.map(lambda a: (type(a), np.shape(a)), first)


def test_an_action_nudges_the_merging_car_alone():
    env, controls = gym.make(WATCH), []
    for action in ([0, 0], [0.5, -1]):
        env.reset(seed=0)
        controls.append(env.step(action)[-1]["controls"])
    np.testing.assert_allclose(controls[1] - controls[0], [[0, 0], [0.5, -1]], atol=1e-9)


@each_id
def test_a_used_env_repeats_a_seed_and_forgets_options(env_id):
    env = gym.make(env_id)
    start = [[1, 5, 0, 1], [3, 9, 0, 2], [1, 15, 0, 1], [1, 25, 0, 1]][: env.unwrapped.scenario.cars]
    env.reset(seed=3)
    expected = future(env)
    assert env.reset(options={"initial_state": start})[1]["state"].tolist() == start
    env.reset(seed=3)
    np.testing.assert_array_equal(future(env), expected)
    with pytest.raises(ValueError, match="beleifs"):
        env.reset(options={"beleifs": 1})
    with pytest.raises(TypeError, match="beleifs"):
        gym.make(env_id, beleifs=1)


@each_id
def test_copies_share_a_future_and_bad_actions_change_nothing(env_id):
    env = level2.OnlineObserver(gym.make(env_id, render_mode="rgb_array"), append=True)
    env.reset(seed=1)
    future(env)
    env.render()
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    for action, cause in (([np.nan, 0], "finite"), ([0, 0, 0], "shape"), ("left", "two numbers")):
        with pytest.raises(ValueError, match=cause):
            env.step(action)
    expected = future(env, 4)
    for twin in twins:
        np.testing.assert_array_equal(future(twin, 4), expected)


def test_the_wrapper_sees_observations_only_and_is_rebuilt_from_its_spec():
    env = gym.make(level2.OnlineObserver(gym.make(WATCH), level=1).spec)
    seen = [env.reset(seed=0)[0]]
    for _ in range(20):
        observation, *_, info = env.step([0, 0])
        seen.append(observation)
    np.testing.assert_array_equal(info["estimate"], level2.infer(np.array(seen), level=1, drivers="exact").estimate)


def test_the_observer_reads_a_planner_beside_a_policy():
    env = level2.OnlineObserver(gym.make(DRIVE, beliefs=[[0.7, 3], [1, 1]]), append=True)
    env.reset(seed=0)
    for _ in range(40):
        observation, *_, info = env.step([0, 0])
    assert observation in env.observation_space
    assert info["estimate"][0, 0] == pytest.approx(0.7, abs=0.15)
    assert info["interval"][1, 1].tolist() == [1, 1]  # The observation holds it.
    assert not info["identified"][1, 0]


def test_the_drive_observation_hides_the_others_minds():
    seen = [gym.make(DRIVE, beliefs=[row, [2, 1]]).reset(seed=0)[0] for row in ([1, 1], [0.5, 3])]
    np.testing.assert_array_equal(*seen)


def test_ranges_bound_the_draws():
    env = gym.make(DRIVE, target_range=(0.9, 1.1), belief_range=(2, 3))
    beliefs = np.array([env.reset(seed=seed)[1]["beliefs"] for seed in range(20)])
    assert np.all(np.abs(beliefs - [[1, 2.5], [2.5, 1]]) <= [[0.1, 0.5], [0.5, 0.1]])
    assert beliefs.std(axis=0).min() > 0.02


def test_leaving_the_road_and_contact_between_samples_terminate():
    env = gym.make(DRIVE, initial_state=[[1, 1, 0, 1], [3.95, 1, 1, 1]])
    env.reset(seed=0)
    _, reward, terminated, truncated, info = env.step([0, 0])
    assert (terminated, truncated, info["off_road"]) == (True, False, True)
    assert reward == pytest.approx(sum(info["reward_terms"].values()))
    assert (info["reward_terms"]["crash"], info["reward_terms"]["alive"]) == (-20, 0)
    env = gym.make(DRIVE, scenario=level2.Scenario(dt=0.4), initial_state=[[1, 3, 0, 0], [1, 1, 0, 10]])
    env.reset(seed=0)
    _, _, terminated, _, info = env.step([0, 0])
    assert info["state"][1, 1] - info["state"][0, 1] == pytest.approx(2)  # clear before and after
    assert terminated
    assert info["contact"]


@pytest.mark.parametrize("env_id", [WATCH, DRIVE])
def test_seeded_episodes_are_the_releases(env_id):
    expected = json.loads((Path(__file__).parent / "reference" / "seeded_episodes.json").read_text())[env_id]
    env, rows = gym.make(env_id, **expected["settings"]), []
    env.reset(seed=7)
    for step in range(40):
        observation, reward, *_, info = env.step([-0.05 * np.cos(step / 5), 0.1])
        rows.append([*observation.ravel(), reward, *info["beliefs"].ravel()])
    np.testing.assert_allclose(rows[::13], expected["rows"], atol=1e-5)


@pytest.mark.parametrize("env_id", [WATCH, DRIVE])
@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({"max_episode_steps": 160}, 160),
        ({"max_episode_steps": 5}, 5),
        ({"steps": 155}, 155),
        ({"steps": 4, "max_episode_steps": 9}, 4),
    ],
)
def test_the_time_limit(env_id, settings, limit):
    env = gym.wrappers.TimeAwareObservation(gym.make(gym.make(env_id, **settings).spec))
    assert env.max_timesteps == limit
    env.reset(seed=0)
    assert [env.step([0, -1])[3] for _ in range(limit)] == [False] * (limit - 1) + [True]


@each_id
def test_a_spec_with_a_scenario_survives_json(env_id):
    road = gym.make(env_id).unwrapped.scenario.replace(noise=0.3, road={"length": np.inf})
    envs = [gym.make(env_id, scenario=road), gym.make(env_id, scenario=road.model_dump())]
    envs.append(gym.make(EnvSpec.from_json(envs[0].spec.to_json())))
    assert all(env.unwrapped.scenario == road for env in envs)
    np.testing.assert_array_equal(envs[0].reset(seed=1)[0], envs[2].reset(seed=1)[0])


def test_each_reward_term_by_arithmetic():
    start, targets = [[1, 5, 0, 1], [2.5, 5, 0, 1]], [[1, 1], [1, 0.5]]
    for weights, scale in (({}, 1), ({"lane": 0.3}, 3)):
        env = gym.make(DRIVE, initial_state=start, beliefs=targets, reward_weights=weights)
        env.reset(seed=0)
        terms = env.step([1, 0])[-1]["reward_terms"]
        expected = {"lane": -0.4 * scale, "velocity": -0.05, "control": -0.09, "buffer": -0.5, "alive": 1, "crash": 0}
        assert terms == pytest.approx(expected)
    with pytest.raises(ValueError, match="reward_weights"):
        gym.make(DRIVE, reward_weights={"lnae": 1})


def test_the_roads_far_end_is_no_crash():
    env = gym.make(DRIVE, initial_state=[[1, 1, 0, 1], [3, 49.9, 0, 2]])
    env.reset(seed=0)
    _, _, terminated, truncated, info = env.step([0, 0])
    assert (terminated, truncated, info["off_road"], info["reward_terms"]["crash"]) == (False, True, False, 0)


def test_a_schedule_is_followed():
    env = gym.make(WATCH, scenario={"changes": [{"step": 2, "car": 0, "about": 1, "target": 3.0}]})
    env.reset(seed=0)
    assert [env.step([0, 0])[-1]["beliefs"][0, 1] for _ in range(3)] == [1, 3, 3]


def test_a_third_car_queues_ahead_in_the_target_lane():
    state = gym.make(DRIVE, cars=3).reset(seed=0)[1]["state"]
    assert np.all(np.abs(state[2] - [1, 4.5, 0, 1]) <= [0.1, 0.4, 0, 0.2])


@pytest.mark.parametrize(
    "wrapper",
    [
        gym.wrappers.NormalizeObservation,
        lambda env: gym.wrappers.RescaleObservation(env, -1.0, 1.0),
        lambda env: gym.wrappers.TransformObservation(env, lambda seen: seen / 2, None),
        lambda env: gym.wrappers.MaxAndSkipObservation(env, 4),
    ],
)
def test_the_observer_refuses_observations_that_were_distorted(wrapper):
    env = level2.OnlineObserver(wrapper(gym.make(WATCH)))
    with pytest.raises(level2.InferenceError, match="must come before"):
        (env.reset(seed=0), future(env, 5))


class EveryOther(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


def test_skipped_frames_are_missing_samples():
    env = level2.OnlineObserver(EveryOther(gym.make(WATCH)), level=1)
    env.reset(seed=0)
    infos = [env.step([0, 0])[-1] for _ in range(15)]
    assert env.latest.samples == 31
    np.testing.assert_allclose(infos[-1]["estimate"], 1, atol=0.15)


def test_planning_beats_stopping_and_weaving():
    from policies import POLICIES, play

    returns = {name: np.mean([play((name, seed))[0] for seed in range(3)]) for name in POLICIES}
    assert returns["planner, right beliefs"] > max(returns[name] for name in ("random", "stopping", "weaving"))


def test_pure_functions_under_jit_vmap_and_scan():
    env = level2.jax_env(WATCH)

    def episode(key):
        def step(state, _):
            state, *_, info = env.step(state, np.zeros(2))
            return state, info["state"]

        return jax.lax.scan(step, env.reset(key)[0], length=20)[1]

    states = jax.jit(jax.vmap(episode))(jax.random.split(jax.random.key(0), 2))
    np.testing.assert_allclose(states[1], level2.simulate(steps=20).states[1:], atol=1e-3)


@pytest.mark.parametrize("controlled", [None, [0]])
def test_pettingzoo(controlled):
    parallel_api_test(level2.parallel_env(controlled=controlled), 200)
    parallel_seed_test(lambda: level2.parallel_env(controlled=controlled))
    assert level2.parallel_env(controlled=controlled).possible_agents == ["car_0", "car_1"][: 1 if controlled else 2]


@each_id
@pytest.mark.parametrize("wrappers", [[], [level2.OnlineObserver]])
def test_vector_envs_reset_themselves(env_id, wrappers):
    envs = gym.make_vec(env_id, 2, wrappers=wrappers, steps=8)
    envs.reset(seed=0)
    ends = [envs.step(np.zeros((2, 2)))[3].all() for _ in range(10)]
    assert ends == [False] * 7 + [True, False, False]


def test_nothing_compiles_twice():
    def use(seed):
        random = np.random.default_rng(seed)
        for env_id in IDS:
            env = gym.make(env_id, beliefs=random.uniform(1, 3, (4, 4) if env_id == RAMP else (2, 2)), steps=20 + seed)
            env.reset(seed=seed)
            future(env)
        episode = level2.simulate(level2.Scenario(weights={"lane": 1 + seed / 10}), steps=16 + seed)
        level2.forecast(episode.observations, 1.0 + seed)

    compiled = []
    use(0)
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    use(1)
    use(2)
    assert not any("backend_compile" in event for event in compiled)
    jax.jit(lambda x: x * 3.5)(1.0)
    assert any("backend_compile" in event for event in compiled)


def test_processes(python):
    """No JAX or pygame until needed; spawned workers run; a fork that would hang says so."""
    printed = python(
        """
import sys, warnings
import gymnasium as gym
import numpy as np
if __name__ == "__main__":
    warnings.simplefilter("ignore")
    env = gym.make("level2:LaneChangeL2-v0")
    import jax, level2
    print(bool(jax._src.xla_bridge._backends))
    env.reset()
    print("pygame" in sys.modules, jax.config.jax_enable_x64)
    envs = gym.make_vec("LaneChangeL2Drive-v0", 1, "async", {"context": "spawn"}, [level2.OnlineObserver])
    envs.reset(seed=0)
    print(envs.step(np.zeros((1, 2)))[-1]["estimate"].shape)
    envs.close()
    try:
        gym.make_vec("LaneChangeL2-v0", 2, "async", {"context": "fork"}).reset()
    except RuntimeError as error:
        print("spawn" in str(error))
"""
    )
    assert printed.splitlines() == ["False", "False False", "(1, 2, 2)", "True"]
