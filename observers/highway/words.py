"""What drivers who want lanes want and believe, and when they noticed one another, in plain words."""

from collections.abc import Iterator, Sequence

from ..driving.estimate import DrivingEstimate
from ..summary import odds_in_words
from .lane_change import Noticing


def lanes_in_words(found: DrivingEstimate, names: Sequence[str]) -> Iterator[str]:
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
        return f"{acted} That it acted only after {moment} is {odds_in_words(found.log_bayes_factor)} as likely as not."
    return acted


def lane_verdict(found: DrivingEstimate, names: Sequence[str]) -> str:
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
