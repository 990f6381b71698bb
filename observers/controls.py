"""Trials that are known to hold no misunderstanding, against which another's evidence is ranked.

If the new trial is like the controls, its rank among them is uniform whatever the players really are. So the p-value
holds even where the model is wrong: a conformal test.
"""

import warnings
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ..games.equilibrium import solve
from ..games.parameters import ParameterLayout
from ..planners.errors import InferenceError
from ..planners.model import Model
from .estimate import SIGNIFICANT, Estimate
from .method import Lasting
from .subject import Subject

Result = TypeVar("Result", bound=Estimate)
_GAME_SIZES = ("players", "horizon", "state_shape", "control_shape", "parameter_shape")


class Controls(NamedTuple):
    subject: Subject
    settings: dict[str, Any]  # of their inference
    constants: Lasting  # the styles that lasted through them
    scores: np.ndarray  # each one's log Bayes factor, with constants from the others alone

    @property
    def drivers(self) -> Any:
        return self.settings["drivers"]

    def ranked(self, result: Result, score: float | None) -> Result:
        if score is None:
            return result
        count = len(self.scores)
        return replace(result, p_value=(1 + int(np.sum(self.scores >= score))) / (count + 1), controls=count)


def _plan(model: Model) -> np.ndarray:
    """Of one game, which stands for all: two games' functions cannot be compared, but their answers can."""
    lower, upper = model.bounds
    parameters = lower + np.random.default_rng(0).uniform(0.3, 0.7, lower.shape) * (upper - lower)
    layout, start = ParameterLayout.of(model.game.parameter_shape), model.state_prior[0]
    start = np.broadcast_to(start, model.game.state_shape) + np.random.default_rng(1).normal(
        0, 0.1, model.game.state_shape
    )
    return solve(model.game, start, layout.unflatten(parameters.reshape(len(lower), -1))).states


def _are_equal(one: Any, other: Any) -> bool:
    leaves = [[leaf for leaf in jax.tree.leaves(each) if not callable(leaf)] for each in (one, other)]
    return len(leaves[0]) == len(leaves[1]) and all(map(np.array_equal, *leaves))


def _difference(one: Model, other: Model) -> str | None:
    if one is other:
        return None
    for name in _GAME_SIZES:
        if getattr(one.game, name) != getattr(other.game, name):
            return f"game's {name}"
    for name in (each.name for each in fields(Model) if each.name != "game"):
        if not _are_equal(getattr(one, name), getattr(other, name)):
            return name
    if one.observation_shape != other.observation_shape:
        return "observe"
    is_same_game = one.game is other.game or np.allclose(_plan(one), _plan(other), atol=1e-6, equal_nan=True)
    return None if is_same_game else "game's costs, dynamics or constraints"


def controls_of(reference: Any, subject: Subject, settings: dict[str, Any], drivers: Any) -> Controls:
    """`reference` is a study. It must have been analysed just as the new trials will be."""
    if not hasattr(type(reference), "_controls"):
        raise InferenceError(f"reference must be a result of infer_trials, not a {type(reference).__name__}")
    theirs, their_settings = reference._first._observer.subject, reference._settings
    difference = subject.difference(theirs) or _difference(subject.model, theirs.model)
    if difference:
        raise InferenceError(f"the reference is from another model: the two differ in {difference}")
    for name in ("method", "window", "_offline"):
        if settings[name] != their_settings[name]:
            raise InferenceError(
                f"the reference was analysed with {name.strip('_')}={their_settings[name]!r}; use the same"
            )
    if drivers is not their_settings["drivers"] and (
        not isinstance(drivers, str) or drivers not in ("auto", their_settings["drivers"])
    ):
        raise InferenceError("with a reference, drivers are as they were in its study; leave that setting out")
    controls: Controls = reference._controls
    if settings["level"] == 2 and (least := 1 / (len(controls.scores) + 1)) > SIGNIFICANT:
        warnings.warn(
            f"with {len(controls.scores)} controls p cannot fall below {least:.2g}, so no misunderstanding can be "
            f"reported; that takes {round(1 / SIGNIFICANT) - 1}",
            stacklevel=3,
        )
    return controls
