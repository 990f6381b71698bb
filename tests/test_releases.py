"""What was stored with a release still opens."""

import csv
import json
import runpy
import shutil
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import level2

RELEASES = sorted(path for path in (Path(__file__).parent / "releases").iterdir() if path.is_dir())


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def stored(path):
    return json.loads(path.read_text())


def holds(now, then):
    """Whether every stored value is there. Sections may have gained settings."""
    if isinstance(then, dict):
        return all(holds(now[name], value) for name, value in then.items())
    return now == then


def test_scenario_files_mean_what_they_meant(release):
    for name, last_state in stored(release / "episodes.json")["scenarios"].items():
        scenario = level2.load_scenario(release / name)
        assert holds(tomllib.loads(scenario.to_toml()), tomllib.loads((release / name).read_text()))
        np.testing.assert_allclose(level2.simulate(scenario, steps=70).states[-1], last_state, atol=1e-4)


def test_seeded_episodes_are_the_same(release):
    for env_id, expected in stored(release / "episodes.json")["environments"].items():
        env = gym.make(env_id)
        env.reset(seed=7)
        steps = [env.step([-0.05, 0.1]) for _ in range(20)]
        np.testing.assert_allclose(np.append(steps[-1][0], sum(step[1] for step in steps)), expected, atol=1e-4)


def test_infer_keeps_its_keys_and_its_verdict(command):
    assert len({(release / "run.csv").read_bytes() for release in RELEASES}) == 1  # so one run serves all
    now = json.loads(command("infer", RELEASES[0] / "run.csv", "--json"))
    assert now["misunderstanding"]
    assert "vehicle 1's of vehicle 0" in now["summary"]
    for then in (stored(release / "infer.json") for release in RELEASES):
        assert then.keys() <= now.keys()
        np.testing.assert_allclose(now["estimate"], then["estimate"], atol=0.3)


def test_a_network_of_format_1_answers_as_it_did():
    release = RELEASES[0].with_name("373f4e5")
    seen = np.loadtxt(release / "corridor.csv", delimiter=",", skiprows=1)[:, 2:].reshape(-1, 2, 2)
    model, network = (
        runpy.run_path(release / "corridor.py")["model"](),
        level2.Network.load(release / "corridor.safetensors"),
    )
    found = level2.infer(seen, method=network, scenario=model)
    for name, then in stored(release / "corridor.json").items():
        np.testing.assert_allclose(getattr(found, name), then, atol=1e-3)


def test_a_stored_spec_rebuilds_its_environment(release):
    env = gym.make(EnvSpec.from_json((release / "env_spec.json").read_text()))
    observation, info = env.reset(seed=0)
    assert observation.shape == (13 + 2 * 9,)
    assert info["estimate"].shape == (3, 3)


def columns(path):
    return next(csv.reader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    ("name", "arguments", "table"),
    [("scan", ["scanned.csv"], "interactions.csv"), ("sweep", ["--vary", "1,0=1:3:1"], "sweep.csv")],
)
def test_a_command_runs_in_its_old_folder(release, command, tmp_path, name, arguments, table):
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    command(name, *arguments, "--out", name, "--workers", 1)
    for result in (release / name / "results").iterdir():
        assert (tmp_path / name / "results" / result.name).read_bytes() == result.read_bytes()
    assert set(columns(release / name / table)) <= set(columns(tmp_path / name / table))
