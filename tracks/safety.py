"""Surrogate safety measures for one vehicle behind another. Positions are of front bumpers."""

from typing import NamedTuple

import numpy as np

from .kinematics import Motion, motion
from .quality import Path

_SMOOTHING = 0.4  # s on either side, for speeds
_BRAKING_SMOOTHING = 0.7  # s; accelerations need more
_HARDEST, _REVERSING = 10.0, -1.5  # m/s² and m/s
_LAST_MOMENTS = 0.5  # s at either end of a track, where speeds are extrapolated
_MUCH_THE_SAME = 0.9  # of the least time to collision without those
_LEAST_SPEED = 0.1  # m/s, below which a time to cover a distance means nothing


class Safety(NamedTuple):
    """Each is NaN where it does not exist, as a time to collision does not for vehicles that draw apart."""

    gap: float = np.nan  # m between bumpers, at the first moment; negative if they overlap
    headway: float = np.nan  # s: the distance between their fronts over the rear one's speed, then
    ttc: float = np.nan  # s: the least time to collision
    drac: float = np.nan  # m/s²: the greatest deceleration that would have avoided a crash
    pet: float = np.nan  # s from the front one's tail leaving its first place to the rear one reaching it


def along(path: Path, at: np.ndarray) -> Motion:
    return motion(path.time, path.positions[:, 1], at, _SMOOTHING)


def safety(rear: Path, front: Path, moments: np.ndarray) -> Safety:
    """Over the `moments` at which both are in one lane."""
    behind, ahead = along(rear, moments), along(front, moments)
    gaps, closing = ahead.position - front.length - behind.position, behind.speed - ahead.speed
    if np.isnan(gaps[0]):
        return Safety()
    headway = (gaps[0] + front.length) / behind.speed[0] if behind.speed[0] > _LEAST_SPEED else np.nan
    nearing = (gaps > 0) & (closing > _LEAST_SPEED)
    ttc = np.min(gaps[nearing] / closing[nearing]) if nearing.any() else np.nan
    drac = np.max(closing[nearing] ** 2 / (2 * gaps[nearing]), initial=0.0) if np.any(gaps > 0) else np.nan
    reached = np.maximum.accumulate(rear.positions[:, 1])
    pet = np.interp(ahead.position[0] - front.length, reached, rear.time, left=np.nan, right=np.nan) - moments[0]
    return Safety(*map(float, (gaps[0], headway, ttc, drac, pet if gaps[0] > 0 else np.nan)))


def doubt_about(rear: Path, front: Path, moments: np.ndarray) -> str:
    """Why the measures over these moments may be wrong, if they may."""
    whole, motions = safety(rear, front, moments), [along(path, moments) for path in (rear, front)]
    braking = (motion(path.time, path.positions[:, 1], moments, _BRAKING_SMOOTHING) for path in (rear, front))
    if any(np.any(np.abs(each.acceleration) > _HARDEST) for each in braking) or any(
        np.any(each.speed < _REVERSING) for each in motions
    ):
        return "rest on motion that no car can make"
    first, last = max(rear.time[0], front.time[0]), min(rear.time[-1], front.time[-1])
    inner = moments[(moments > first + _LAST_MOMENTS) & (moments < last - _LAST_MOMENTS)]
    ttc = safety(rear, front, inner).ttc if len(inner) else np.nan
    is_at_the_end = not len(inner) or (np.isfinite(whole.ttc) and not whole.ttc >= _MUCH_THE_SAME * ttc)
    return "rest on the last moments of a track" if is_at_the_end and np.isfinite(whole.gap) else ""


def hardest_braking(path: Path, start: float, end: float) -> float:
    """In m/s², averaged over about a second; 0 if it never slowed."""
    at = path.time[(path.time >= start) & (path.time <= end)]
    accelerations = motion(path.time, path.positions[:, 1], at, _BRAKING_SMOOTHING).acceleration
    return float(np.max(-accelerations, initial=0.0)) if len(at) else np.nan
