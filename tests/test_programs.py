"""The examples, and the programs that were written against each release."""

import json
from pathlib import Path

import numpy as np
import pytest
from program_values import run, values_of

import level2

EXAMPLES = Path(__file__).parent.parent / "examples"
PROGRAMS = sorted(Path(__file__).parent.glob("releases/*/programs/*.py"))


@pytest.mark.parametrize("name", ["bicycle_crossing", "learned_tracking", "shared_fishery"])
def test_an_example_recovers_what_it_marks_identified(name):
    example = run(EXAMPLES / f"{name}.py")
    result, truth = example["result"], example["BELIEFS"]
    widths = np.diff(result.interval)[..., 0]
    assert result.identified[np.eye(len(truth), dtype=bool)].all()
    assert result.identified[0, 1].all()
    assert np.all((np.abs(result.estimate - truth) < widths)[result.identified])
    assert result.misunderstanding
    if name == "shared_fishery":
        baseline = level2.infer(result.observations, method="gradient", scenario=example["model"])
        assert baseline.estimate.shape == truth.shape
        assert np.abs(level2.forecast(baseline, 1) - result.observations[-1]).max() < 0.5


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: f"{path.parents[1].name}-{path.stem}")
def test_its_programs_give_the_values_that_they_gave(program, tmp_path, monkeypatch, python):
    if "spawn" in program.read_text():  # Spawned workers import the main file.
        assert python(program.read_text() + "    print('done')\n") == "done\n"
        return
    monkeypatch.chdir(tmp_path)
    now = values_of(program)
    for name, (then, room) in json.loads((program.parents[1] / "values.json").read_text())[program.name].items():
        assert np.all(np.abs(np.subtract(now[name][0], then)) <= room), (name, now[name][0], then)
