import runpy
from pathlib import Path

import numpy as np
import pytest

import level2

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.mark.parametrize("name", ["bicycle_crossing", "learned_tracking", "shared_fishery"])
def test_an_example_recovers_what_it_marks_identified(name):
    example = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    result, truth = example["main"](), example["BELIEFS"]
    widths = np.diff(result.interval)[..., 0]
    assert result.identified[np.eye(len(truth), dtype=bool)].all()
    assert result.identified[0, 1].all()
    assert np.all((np.abs(result.estimate - truth) < widths)[result.identified])
    assert result.misunderstanding
    if name == "shared_fishery":
        baseline = level2.infer(result.observations, method="gradient", scenario=example["model"])
        assert baseline.estimate.shape == truth.shape
        assert np.abs(level2.forecast(baseline, 1) - result.observations[-1]).max() < 0.5
