"""What was written against a release keeps working, and what was stored with it still opens."""

import csv
import dataclasses
import inspect
import json
import shutil
import tomllib
from functools import reduce
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer
from gymnasium.envs.registration import EnvSpec

import level2
from level2.scripts.cli import app

RELEASES = sorted(path for path in (Path(__file__).parent / "releases").iterdir() if path.is_dir())


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def stored(path):
    return json.loads(path.read_text())


def test_every_call_takes_what_it_took(release):
    for name, arguments in stored(release / "interface.json")["calls"].items():
        now = dict(inspect.signature(reduce(getattr, name.split("."), level2)).parameters)
        now.pop("self", None)
        for place, (argument, kind, required) in enumerate(arguments):
            assert now[argument].kind.name.lower() in (kind, "positional_or_keyword"), (name, argument)
            assert required or now[argument].default is not inspect.Parameter.empty, (name, argument)
            assert kind != "positional_or_keyword" or list(now)[place] == argument, (name, argument)
        for argument in now.keys() - {argument for argument, _, _ in arguments}:
            optional = now[argument].default is not inspect.Parameter.empty or "VAR" in now[argument].kind.name
            assert optional or argument.startswith("_"), (name, argument)


def test_every_member_and_flag_remains(release):
    interface = stored(release / "interface.json")
    for name, members in interface["members"].items():
        kind = getattr(level2, name)
        fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        assert set(members) <= {*dir(kind), *fields, *getattr(kind, "model_fields", ())}, name
    commands = typer.main.get_command(app).commands
    for name, flags in interface["flags"].items():
        assert set(flags) <= {
            "--help",
            *(flag for option in commands[name].params for flag in (*option.opts, *option.secondary_opts)),
        }, name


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


def test_infer_keeps_its_keys_and_its_verdict(release, command):
    then, now = stored(release / "infer.json"), json.loads(command("infer", release / "run.csv", "--json"))
    assert then.keys() <= now.keys()
    assert now["misunderstanding"]
    np.testing.assert_allclose(now["estimate"], then["estimate"], atol=0.3)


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
