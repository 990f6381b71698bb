"""What an observer concludes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..games.parameters import ParameterLayout
from ..games.status import Status
from ..planners.model import Trait

CONVINCING = np.log(20.0)  # the log Bayes factor from which a misunderstanding is reported
SUGGESTIVE = 1.0  # one that is worth a mention


class Explanation(NamedTuple):
    """One of the competing hypotheses."""

    weight: float
    estimate: Any


class Familiarity(NamedTuple):
    """What an episode has shown of its drivers, for the next to start from."""

    exact_log_odds: float
    traits: tuple[Trait, ...] = ()
    mean: Any = None  # of the traits' deviations, if drivers are individual
    covariance: Any = None


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Entry `[i][j]` is what player i thinks player j wants; the diagonal is what each really wants.

    What the gradient method does not give is None.

    Attributes:
        estimate: (N, N) target offsets for cars; (N, N, *parameter_shape) for a `Model`, or a dict of those.
        interval: The 90% interval of each entry, in a last axis of two.
        identified: Whether each interval is narrow, under a model that explains the data.
        prior: The range that each entry was known to lie in beforehand, in a last axis of two.
        covariance: Of `estimate.ravel()`; for a dict, of its arrays joined in their last axes.
        hypotheses: The competing explanations, likeliest first.
        log_bayes_factor: At level 2, the natural log of the evidence for level 2 against level 1.
        log_bayes_factors: The same for each kind of drivers that is still weighed, by its name.
        drivers: "exact" or "individual": which the answer rests on.
        style: `{name: (estimate, interval)}` of each trait, (N,) and (N, 2), if drivers are individual. It is empty
            where only exact drivers were weighed.
        style_or_belief: Whether a mistaken driver and one with an unusual style explain the data about equally well.
        faults: (step, player, kind) of the latest faults in the data: a "step", "frozen" or "outliers".
        familiarity: Opaque: what `drivers=result` starts from.
        misfit: Mean squared error over what the noise accounts for; near 1 for a model that fits.
        explained: False if no model tried explains the data.
        noise: The standard deviation of white noise that the latest sample was given.
        changes: (step, player) of the latest changes of mind.
        state: The game's state at the latest sample; None before the first fit.
        status: The worst `Status` of the solves behind the best explanation.
        samples: How many steps the observer has been given.
        desired_speed, desired_speed_interval: (N,) and (N, 2), where the scenario has them inferred.
    """

    level: int
    method: str
    samples: int
    estimate: Any
    prior: Any
    status: Status = Status.CONVERGED
    state: np.ndarray | None = None
    interval: Any = None
    identified: Any = None
    covariance: Any = None
    hypotheses: tuple[Explanation, ...] = ()
    log_bayes_factor: float | None = None
    misfit: float | None = None
    explained: bool | None = None
    noise: float | None = None
    changes: tuple[tuple[int, int], ...] = ()
    desired_speed: Any = None
    desired_speed_interval: Any = None
    log_bayes_factors: dict[str, float] = field(default_factory=dict)
    drivers: str = "exact"
    style: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    style_or_belief: bool = False
    faults: tuple[tuple[int, int, str], ...] = ()
    familiarity: Familiarity = field(default=Familiarity(np.inf), repr=False)

    @property
    def misunderstanding(self) -> bool | None:
        """Whether level 2 explains the data, and is at least 20 times as likely as level 1."""
        if self.log_bayes_factor is None:
            return None
        return bool(self.explained and self.log_bayes_factor >= CONVINCING)


def with_speeds_apart(found: Estimate) -> dict[str, Any]:
    """The fields that change when a car's parameters are (target, desired speed)."""
    fields: dict[str, Any] = {
        name: getattr(found, name)[:, :, 0]
        for name in ("estimate", "prior", "interval", "identified")
        if getattr(found, name) is not None
    }
    fields["desired_speed"] = found.estimate[:, :, 1].diagonal().copy()
    if found.interval is not None:
        fields["desired_speed_interval"] = found.interval[:, :, 1].diagonal().T.copy()
        fields["covariance"] = found.covariance[::2, ::2]
        fields["hypotheses"] = tuple(Explanation(h.weight, h.estimate[..., 0]) for h in found.hypotheses)
    return fields


def as_dicts(found: Estimate, layout: ParameterLayout) -> dict[str, Any]:
    """The fields that change when a game's parameters are a dict."""
    fields = {
        name: layout.unflatten(getattr(found, name), axis=2)
        for name in ("estimate", "prior", "interval", "identified")
        if getattr(found, name) is not None
    }
    fields["hypotheses"] = tuple(Explanation(h.weight, layout.unflatten(h.estimate)) for h in found.hypotheses)
    return fields
