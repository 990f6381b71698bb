import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image


def test_simulate_infer_and_forecast(command, tmp_path):
    command("simulate", "--scenario", "misread", "--steps", 50, "-o", "run.csv")
    record = json.loads(command("infer", "run.csv", "--json", "--plot", "run.png"))
    assert record["vehicles"] == ["0", "1"]
    np.testing.assert_allclose(record["estimate"], [[1.2, 1], [3.5, 1]], atol=0.5)
    assert np.shape(record["interval"]) == (2, 2, 2)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    streamed = command("infer", "-", "--json", stdin=(tmp_path / "run.csv").read_text()).splitlines()
    np.testing.assert_allclose(json.loads(streamed[-1])["estimate"], record["estimate"], atol=1e-6)
    ahead = json.loads(command("forecast", "run.csv", "--json", "--seconds", 2, "--plot", "ahead.svg"))
    assert np.shape(ahead["positions"]) == (20, 2, 2)
    assert ahead["deadlock"] > 0.5


def test_a_stream_answers_before_it_ends():
    rows = "".join(f"{step / 10},{car},{1 + 2.2 * car},{1 + step / 5}\n" for step in range(10) for car in range(2))
    line = [sys.executable, "-m", "level2.scripts", "infer", "-"]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        process.stdin.write("time,vehicle,lat,lon\n" + rows)
        process.stdin.flush()
        assert "0 wants" in process.stdout.readline()
        process.communicate()


def test_the_demo_without_a_display(command, tmp_path):
    (tmp_path / "short.toml").write_text("steps = 20")
    printed = command("demo", "--scenario", "short.toml")
    assert str(tmp_path / "out" / "levels.png") in printed
    with Image.open(tmp_path / "out" / "demo.gif") as animation:
        assert animation.n_frames == 20


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("infer missing.csv", "missing.csv: No such file"),
        ("infer far.csv", "off the scenario's road"),
        ("infer far.csv --plot nowhere/plot.png", "no folder"),
        ("simulate --scenario deadlok", "neither a scenario file nor a preset"),
        ("simulate --beliefs [[1,2]] -o kept.csv", "2 rows of 2"),
        ("sweep --vary 5,0=1", "--vary takes"),
        ("calibrate far.csv", "calibration needs"),
        ("play", "needs a display"),
    ],
)
def test_errors_name_the_cause_and_spoil_nothing(command, tmp_path, arguments, cause):
    rows = [f"{step / 10},{car},{50 + car},{step}" for step in range(20) for car in range(2)]
    (tmp_path / "far.csv").write_text("\n".join(["time,vehicle,lat,lon", *rows]))
    (tmp_path / "kept.csv").write_text("mine")
    assert cause in command(*arguments.split(), fails=True)
    assert (tmp_path / "kept.csv").read_text() == "mine"


def test_help_loads_no_heavy_library(python):
    loaded = python("import sys, level2.scripts.cli; print(*sys.modules)").split()
    assert not {"jax", "scipy", "matplotlib", "pygame", "pydantic"} & set(loaded)
