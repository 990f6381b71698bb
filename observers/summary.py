"""An estimate in plain words, claiming no more than its intervals allow."""

from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np

from ..games.parameters import ParameterLayout
from ..games.status import Status
from ..planners.model import Model
from ..planners.outcome import lane_of
from ..planners.scenario import Scenario
from .estimate import CONVINCING, SUGGESTIVE, Estimate, Noticing

_OPEN_END = 0.15  # an interval that ends this near the prior's end, as a share of its range, is open there
_CORE = 1 / 3  # of the way to each end of an interval: if that much is in one lane, it is the likeliest
_WIDEST_FOR_A_LANE = 1.25  # lane widths
_FAR_BETTER = 0.2  # a ratio of variances
_NINETY = 1.645
_FAULTS = {"step": "jumps", "frozen": "freezes", "outliers": "has a burst of outliers"}


def _amount(found: Estimate, entry: tuple[int, ...], unit: str, drifts: bool = False) -> str | None:
    """None where the data say next to nothing. What `drifts` is vague for that reason, not bounded on one side."""
    value = f"{found.estimate[entry]:.2f}{unit}"
    if found.interval is None:
        return value
    (low, high), (least, most) = found.interval[entry], found.prior[entry]
    open_below, open_above = np.array([low - least, most - high]) < _OPEN_END * (most - least)
    if found.identified[entry]:
        return f"{value} (90%: {low:.2f} to {high:.2f})"
    if drifts:
        return f"about {value} (90%: {low:.2f} to {high:.2f}; not pinned down)"
    if open_below and open_above:
        return None
    if open_below or open_above:
        bound = f"{high:.2f}{unit} or less" if open_below else f"{low:.2f}{unit} or more"
        return f"{bound} (the data bound this on one side only)"
    return f"between {low:.2f} and {high:.2f}{unit} (not pinned down)"


def _target(found: Estimate, entry: tuple[int, int], scenario: Scenario) -> str | None:
    amount = _amount(found, entry, " m", entry[0] == entry[1] and scenario.inference.target_drift > 0)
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


def _drivers(found: Estimate, names: Sequence[str], scenario: Scenario) -> Iterator[str]:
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
            if total := _sum(found, car, other):
                yield f"  Only the sum of its target and that belief is well known: {total}."


def _lanes(found: Estimate, names: Sequence[str]) -> Iterator[str]:
    """Where drivers want lanes."""
    for car, name in enumerate(names):
        likeliest = [
            (f"lane {chances.argmax() + 1}", f"{min(chances.max(), 0.99):.0%}")
            for chances in found.lane_probability[car]
        ]
        (lane, chance), speed = likeliest[car], f"Its desired speed is about {found.desired_speed[car]:.1f} m/s."
        wants = "wants" if found.identified[car, car] else "most likely wants"
        yield f"Vehicle {name} {wants} {lane} ({chance}). {speed}"
        for other in range(len(names)):
            if other != car and found.level == 2 and found.identified[car, other]:
                lane, chance = likeliest[other]
                yield f"  It acts as if vehicle {names[other]} wants {lane} ({chance})."


def noticing_in_words(found: Noticing, follower: str, changer: str, crossing: float, abandoned: bool) -> str:
    """One or two sentences. A follower is called late only if the moment is pinned down."""
    moment = "it turned back" if abandoned else "the crossing"
    if not found.explained:
        return (
            f"The model does not explain vehicle {follower}'s speed, so its reaction to vehicle {changer} is unknown."
        )
    if not found.reacted and not found.needed:
        return f"Vehicle {follower} never had to react to vehicle {changer}."
    if not found.reacted:
        return (
            f"Vehicle {follower} shows no clear reaction to vehicle {changer}, though the gap was short. "
            "The data cannot tell whether it missed the move or accepted the gap."
        )
    interval = f"90%: {found.low:.1f} to {found.high:.1f} s"
    if not found.pinned_down:
        return f"Vehicle {follower} made room for vehicle {changer}, but the data do not show when ({interval})."
    delay = found.noticed - crossing
    side = "after" if delay > 0 else "before"
    acted = (
        f"Vehicle {follower} started to act on vehicle {changer}'s move at {found.noticed:.1f} s ({interval}), "
        f"{abs(delay):.1f} s {side} {moment}, and braked at up to {found.braking:.1f} m/s²."
    )
    if found.misunderstanding:
        return f"{acted} That it acted only after {moment} is {_times(found.log_bayes_factor)} as likely as not."
    return acted


def _lane_verdict(found: Estimate, names: Sequence[str]) -> str:
    late = [seen for seen in found.lane_changes if seen.noticing.misunderstanding]
    if late:
        seen = max(late, key=lambda seen: seen.noticing.log_bayes_factor)
        return (
            f"The data point to a misunderstanding: vehicle {names[seen.follower]} acted late on vehicle "
            f"{names[seen.changer]}'s lane change."
        )
    if found.lane_changes:
        return "The data do not show that any follower was late."
    return "Nobody changed lane in front of another, so the data say nothing of a misunderstanding."


def _players(found: Estimate, model: Model) -> Iterator[str]:
    labels = ParameterLayout.of(model.game.parameter_shape).labels()
    for entry, what in zip(np.ndindex(found.estimate.shape), cycle(labels)):
        player, about = entry[:2]
        amount = _amount(found, entry, "") or "not shown by the data"
        if player == about:
            yield f"Player {player}'s {what} is {amount}."
        elif found.level == 2:
            yield f"Player {player}'s belief about player {about}'s {what} is {amount}."


def widest_gap(found: Estimate) -> tuple[int, int]:
    """(holder, about) of the belief that lies most plainly off what its subject wants."""
    cars = len(found.estimate)
    low, high = (end.reshape(cars, cars, -1) for end in np.moveaxis(found.interval, -1, 0))
    gaps = np.maximum(low - high.diagonal().T, low.diagonal().T - high).max(axis=-1)
    holder, about = np.unravel_index(np.argmax(np.where(np.eye(cars), -np.inf, gaps)), gaps.shape)
    return int(holder), int(about)


def _times(log_odds: float) -> str:
    return "over a million times" if log_odds > np.log(1e6) else f"{float(f'{np.exp(log_odds):.2g}'):,g} times"


def _condition(found: Estimate, noun: str) -> str:
    """What a misunderstanding that holds only for exact drivers rests on."""
    individual = found.log_bayes_factors.get("individual")
    if individual is not None and individual >= CONVINCING:
        return ""
    exact = "the drivers are exactly as the scenario says" if noun == "vehicle" else "the model is exact"
    if individual is None:
        return f", if {exact}"
    return f", but only if {exact}" + (", which the data favour" if found.drivers == "exact" else "")


def verdict(found: Estimate, names: Sequence[str], noun: str = "vehicle") -> str:
    """One sentence on whether there was a misunderstanding."""
    if found.explained is False:
        models = "Neither level 1 nor level 2 explains" if found.level == 2 else "Level 1 does not explain"
        return f"{models} these tracks, so do not trust the estimates; check the scenario and the noise."
    if found.level == 1:
        return f"Level 1 assumes that every {noun} knows what the others want."
    if found.log_bayes_factor is None:
        return "The gradient method gives no intervals, and its beliefs are unreliable; prefer the posterior."
    if found.lane_probability is not None:
        return _lane_verdict(found, names)
    times = _times(abs(found.log_bayes_factor))
    if found.misunderstanding:
        holder, about = widest_gap(found)
        return (
            f"The data point to a misunderstanding, most plainly {noun} {names[holder]}'s of {noun} {names[about]}"
            f"{_condition(found, noun)}: level 2 is {times} as likely as level 1."
        )
    if found.log_bayes_factor <= -SUGGESTIVE:
        return f"No sign of a misunderstanding: level 1 is {times} as likely as level 2."
    if found.style_or_belief:
        return (
            "The data cannot tell a mistaken driver from one who is only pushy or timid; "
            "more episodes of the same drivers could."
        )
    if found.log_bayes_factor >= SUGGESTIVE:
        return (
            f"The data cannot tell whether there was a misunderstanding: level 2 is only {times} as likely as level 1."
        )
    return "The data cannot tell whether there was a misunderstanding: both levels explain them about as well."


def _styles(found: Estimate, names: Sequence[str]) -> Iterator[str]:
    """Which kind of drivers the answer rests on, and the traits that the data have shown something of."""
    if not found.style:
        return
    if found.drivers == "exact":
        yield "The data favour drivers who are exactly as the scenario says."
        return
    told = []
    for trait in found.style_posterior.traits:
        if trait.name not in found.style:
            continue
        values, intervals = found.style[trait.name]
        owners = ["all"] if trait.scope == "shared" else [f"vehicle {name}" for name in names]
        for owner, value, (low, high), usual in zip(owners, values, intervals, trait.usual, strict=False):
            if not low <= usual <= high:
                what = trait.name.replace("_", " ")
                told.append(f"  For {owner}, {what} is {value:.3g} (90%: {low:.3g} to {high:.3g}), not {usual:.3g}.")
    opening = "Each driver is allowed a style of its own"
    yield f"{opening}:" if told else f"{opening}; no trait plainly differs from the scenario's."
    yield from told


def describe(found: Estimate, names: Sequence[str], scenario: Scenario | None, model: Model, start: float) -> str:
    noun = "vehicle" if scenario else "player"
    if found.lane_probability is not None:
        lines = list(_lanes(found, names))
    else:
        lines = list(_drivers(found, names, scenario) if scenario else _players(found, model))
    lines += _styles(found, names)
    for seen in found.lane_changes:
        roles = names[seen.follower], names[seen.changer]
        lines.append(noticing_in_words(seen.noticing.later_by(start), *roles, start + seen.time, seen.abandoned))
    for step, player in found.changes:
        when = start + step * model.dt
        lines.append(f"{noun.title()} {names[player]} seems to have changed its mind near {when:.1f} s.")
    for step, player, kind in found.faults:
        when = start + step * model.dt
        lines.append(f"{noun.title()} {names[player]}'s track {_FAULTS[kind]} at {when:.1f} s: a fault of the data.")
    lines.append(verdict(found, names, noun))
    if found.status == Status.RELAXED:
        lines.append("Some games behind this fit could not meet their constraints, and were relaxed.")
    elif found.status == Status.FAILED:
        lines.append("Some games behind this fit could not be solved, so treat it with care.")
    return "\n".join(lines)
