"""The values that a program leaves behind. With a release installed, this records them for `test_programs.py`.

Usage: python tests/program_values.py tests/releases/COMMIT
"""

import ast
import json
import os
import sys
import tempfile
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np

import level2
from level2.observers.training import train

EXACT = 1e-4
LEAST_ROOM = 0.1  # of an estimate; one that is vaguer may move by the width of its interval


def _of_estimate(estimate, interval, misunderstanding):
    return {"estimate": (estimate, LEAST_ROOM + np.diff(interval)[..., 0]), "misunderstanding": (misunderstanding, 0)}


def _parts(value):
    """`{name: (numbers, the room that a later release has)}`."""
    match value:
        case level2.Estimate() if value.interval is not None and not isinstance(value.estimate, dict):
            # 373f4e5 took beliefs to stand still, so what it found is what is now the first belief.
            first = getattr(value, "initial_estimate", None)
            estimate = value.estimate if first is None or np.isnan(first).any() else first
            return _of_estimate(estimate, value.interval, value.misunderstanding)
        case {"estimate": _, "interval": _}:
            return _of_estimate(value["estimate"], value["interval"], value["misunderstanding"])
        case level2.Forecast():
            return {"positions": (value.positions[-1], LEAST_ROOM + np.diff(value.interval[-1])[..., 0])}
        case level2.Episode() | level2.Equilibrium():
            return {"states": (value.states[-1], EXACT)}
        case level2.Tracks():
            return {"positions": (value.positions[-1], EXACT)}
        case {"merged": _}:
            return {"merged": (value["merged"], 0)}
    return {}


def _train_briefly(model, steps, **_):
    return train(model, steps, episodes=64, updates=2)


def run(text):
    """A program's names, and as `result` what its `main` returns. Those that differ only in comments run once."""
    return _run(ast.unparse(ast.parse(text)))


@cache
def _run(text):
    names = {"__name__": "program"}
    with patch.object(level2, "train", _train_briefly):
        exec(text, names)
    return names | ({"result": names["main"]()} if "main" in names else {})


def values_of(text):
    names = run(text)
    found = {f"{name}.{part}": pair for name, value in names.items() for part, pair in _parts(value).items()}
    return {name: [np.asarray(each, float).round(6).tolist() for each in pair] for name, pair in found.items()}


if __name__ == "__main__":
    release = Path(sys.argv[1]).resolve()
    os.chdir(tempfile.mkdtemp())
    values = {path.name: values_of(path.read_text()) for path in sorted(release.glob("programs/*.py"))}
    (release / "values.json").write_text(json.dumps(values) + "\n")
