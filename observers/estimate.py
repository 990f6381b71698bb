"""What an observer concludes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..games.parameters import ParameterLayout
from ..games.status import Status
from ..planners.model import Trait

CONVINCING = np.log(20.0)  # the log Bayes factor from which a misunderstanding is reported
SUGGESTIVE = 1.0  # one that is worth a mention
_MATTERED = 1.0  # m/s² of braking, from which a late follower's lateness mattered
_PINNED_DOWN = 2.0  # s: the widest interval of a moment that counts as an answer
_GREATEST_MISFIT = 3.0  # of a follower's track


class Explanation(NamedTuple):
    """One of the competing hypotheses."""

    weight: float
    estimate: Any


class StylePosterior(NamedTuple):
    """What an episode has shown of its drivers, for the next to start from."""

    exact_log_odds: float
    traits: tuple[Trait, ...] = ()
    mean: Any = None  # of the traits' deviations, if drivers are individual
    covariance: Any = None


class Noticing(NamedTuple):
    """When a follower started to act on a lane change. Times are NaN unless it plainly reacted."""

    noticed: float
    low: float  # of the 90% interval
    high: float
    braking: float  # m/s²: its hardest from then on
    needed: bool  # whether a cautious driver would have had to brake
    log_bayes_factor: float  # for acting only after the crossing
    misfit: float

    @property
    def reacted(self) -> bool:
        return not np.isnan(self.noticed)

    @property
    def pinned_down(self) -> bool:
        return bool(self.high - self.low <= _PINNED_DOWN)

    @property
    def explained(self) -> bool:
        return self.misfit < _GREATEST_MISFIT

    @property
    def misunderstanding(self) -> bool:
        """Whether it was late, and that mattered."""
        mattered = self.needed and self.braking >= _MATTERED
        return bool(self.explained and self.pinned_down and mattered and self.log_bayes_factor >= CONVINCING)

    def later_by(self, seconds: float) -> "Noticing":
        return self._replace(noticed=self.noticed + seconds, low=self.low + seconds, high=self.high + seconds)


class LaneChangeSeen(NamedTuple):
    changer: int
    follower: int
    time: float  # of the crossing
    abandoned: bool
    noticing: Noticing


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
        style_posterior: Opaque: what `drivers=result` starts from.
        misfit: Mean squared error over what the noise accounts for; near 1 for a model that fits.
        explained: False if no model tried explains the data.
        noise: The standard deviation of white noise that the latest sample was given.
        changes: (step, player) of the latest changes of mind.
        state: The game's state at the latest sample; None before the first fit.
        status: The worst `Status` of the solves behind the best explanation.
        samples: How many steps the observer has been given.
        desired_speed, desired_speed_interval: (N,) and (N, 2), where the scenario has them inferred.
        lane_probability: Where drivers want lanes: `[i][j][lane]`, that car i thinks car j wants that lane. The
            estimate is then the target in the likeliest one.
        lane_changes: There, at level 2: the latest that had a follower, and when it noticed, in seconds from the
            first sample. `log_bayes_factor` is the strongest evidence among them that a follower was late.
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
    lane_probability: Any = None
    lane_changes: tuple[LaneChangeSeen, ...] = ()
    log_bayes_factors: dict[str, float] = field(default_factory=dict)
    drivers: str = "exact"
    style: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    style_or_belief: bool = False
    faults: tuple[tuple[int, int, str], ...] = ()
    style_posterior: StylePosterior = field(default=StylePosterior(np.inf), repr=False)

    @property
    def misunderstanding(self) -> bool | None:
        """Whether level 2 explains the data, and is at least 20 times as likely as level 1."""
        if self.log_bayes_factor is None:
            return None
        if self.lane_probability is not None:
            return bool(self.explained) and any(seen.noticing.misunderstanding for seen in self.lane_changes)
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
