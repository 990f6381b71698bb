"""What drivers who want offsets across the road want and believe, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...planners.driving.outcome import lane_of
from ...planners.driving.scenario import Scenario
from ..estimate import Estimate
from ..summary import amount_in_words, story_in_words
from .estimate import DrivingEstimate

_CORE = 1 / 3  # of the way to each end of an interval: if that much is in one lane, it is the likeliest
_WIDEST_FOR_A_LANE = 1.25  # lane widths
_FAR_BETTER = 0.2  # a ratio of variances
_NINETY = 1.645


def _target(found: Estimate, entry: tuple[int, int], scenario: Scenario) -> str | None:
    amount = amount_in_words(found, entry, " m", entry[0] == entry[1] and scenario.inference.target_drift > 0)
    span = found.estimate[entry][None] if found.interval is None else found.interval[entry]
    lanes = set(lane_of(span, np.array(scenario.road.lane_edges)))
    if len(lanes) == 1:
        return amount and f"lat {amount}, in lane {lanes.pop() + 1}"
    edges = np.array(scenario.road.lane_edges)
    middle = set(lane_of(found.estimate[entry] + _CORE * (span - found.estimate[entry]), edges))
    likeliest = len(middle) == 1 and np.ptp(span) < _WIDEST_FOR_A_LANE * np.diff(edges).min()
    return amount and f"lat {amount}" + (f", most likely in lane {middle.pop() + 1}" if likeliest else "")


def _sum(found: Estimate, car: int, other: int) -> str | None:
    """The sum of a car's target and its belief, if that is far better known than either."""
    if found.covariance is None or found.identified[car, car] or found.identified[car, other]:
        return None
    pair = car * len(found.estimate) + np.array([car, other])
    block = found.covariance[np.ix_(pair, pair)]
    if block.sum() > _FAR_BETTER * block.diagonal().min():
        return None
    return f"{found.estimate.ravel()[pair].sum():.2f} ± {_NINETY * np.sqrt(max(block.sum(), 0)):.2f} m"


def offsets_in_words(found: DrivingEstimate, names: Sequence[str], scenario: Scenario, start: float) -> Iterator[str]:
    for car, name in enumerate(names):
        wish = _target(found, (car, car), scenario)
        speed = (
            "" if found.desired_speed is None else f" Its desired speed is about {found.desired_speed[car]:.1f} m/s."
        )
        yield (f"Vehicle {name} wants {wish}." if wish else f"The data do not show what vehicle {name} wants.") + speed
        for other in (other for other in range(len(names)) if other != car and found.level == 2):
            if belief := _target(found, (car, other), scenario):
                yield f"  It thinks vehicle {names[other]} wants {belief}."
            else:
                yield f"  The data do not show what it thinks vehicle {names[other]} wants."
            if story := story_in_words(found, (car, other), " m", start, scenario.dt):
                yield f"  {story}"
            if total := _sum(found, car, other):
                yield f"  Only the sum of its target and that belief is well known: {total}."


def styles_in_words(found: Estimate, names: Sequence[str]) -> Iterator[str]:
    """Which kind of drivers the answer rests on, and the traits that the data have shown something of."""
    if not found.style_posterior.traits:
        return
    if found.drivers == "exact":
        yield "The data favour drivers who are exactly as the scenario says."
        return
    told = []
    for trait in found.style_posterior.traits:
        if trait.name not in found.style:
            continue
        values, intervals = found.style[trait.name]
        owners = ["all"] if trait.shared else [f"vehicle {name}" for name in names]
        for owner, value, (low, high), usual in zip(owners, values, intervals, trait.usual, strict=False):
            if not low <= usual <= high:
                what = trait.name.replace("_", " ")
                told.append(f"  For {owner}, {what} is {value:.3g} (90%: {low:.3g} to {high:.3g}), not {usual:.3g}.")
    opening = "Each driver is allowed a style of its own"
    yield f"{opening}:" if told else f"{opening}; no trait plainly differs from the scenario's."
    yield from told


def stall_in_words(pair: tuple[int, int], names: Sequence[str]) -> str:
    return (
        f"The data cannot tell whether there was a misunderstanding. Vehicles {names[pair[0]]} and {names[pair[1]]} "
        "may be stalled: they end side by side, and drivers who each wait for the other look much like drivers who "
        "want to be there. Seeing where one goes once it has room would settle it; so could its target, as known=, "
        "for the posterior method and exact drivers."
    )
