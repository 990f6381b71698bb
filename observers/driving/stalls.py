"""Two cars that hold each other off look much like two that want to be side by side."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from ...planners.driving.scenario import Scenario
from ..estimate import QUANTILES, Estimate

_ABREAST = 0.5  # of the buffer's length
_WITHIN_REACH = 1.3  # of its width
_SETTLED = 0.4  # m/s between the two, on either axis


def pairs_abreast(found: Estimate, scenario: Scenario) -> list[tuple[int, int]]:
    """Those that are side by side at the edge of their buffer, with neither getting past."""
    if found.state is None:
        return []
    width, length = scenario.buffer
    room = np.array([_WITHIN_REACH * width, _ABREAST * length, _SETTLED, _SETTLED])
    pairs = combinations(range(len(found.state)), 2)
    return [(one, other) for one, other in pairs if np.all(np.abs(found.state[one] - found.state[other]) < room)]


def with_stalls_left_open(found: Estimate, scenario: Scenario) -> Estimate:
    """A stall rests on switches of equilibrium, which only the exact model follows; a rough one sees contented cars.

    So for individual drivers who may be stalled, each target is left open towards the other car, and so are the
    beliefs of each about the other. The evidence then counts for nothing. A network has seen stalls.
    """
    pairs = pairs_abreast(found, scenario) if found.drivers == "individual" else []
    if found.interval is None or found.state is None or not pairs:
        return found
    widest = found.prior[..., :1] + np.diff(found.prior) * QUANTILES
    is_open = np.zeros(widest.shape, bool)
    for one, other in (*pairs, *(pair[::-1] for pair in pairs)):
        holders = one if found.level == 2 else slice(None)
        is_open[holders, one, int(found.state[other, 0] > found.state[one, 0])] = True
        is_open[one, other] |= found.level == 2
    is_open &= np.diff(found.interval) > 0  # What is known stays so.
    further = (widest - found.interval) * [-1, 1] > 0
    factor = found.log_bayes_factor
    return replace(
        found,
        interval=np.where(is_open & further, widest, found.interval),
        identified=found.identified & ~is_open.any(axis=-1),
        log_bayes_factor=factor if factor in (None, np.inf) else 0.0,
    )


def stall_in_words(pair: tuple[int, int], names: Sequence[str]) -> str:
    return (
        f"The data cannot tell whether there was a misunderstanding. Vehicles {names[pair[0]]} and {names[pair[1]]} "
        "may be stalled: they end side by side, and drivers who each wait for the other look much like drivers who "
        "want to be there. Seeing where one goes once it has room would settle it; so could its target, as known=, "
        "for the posterior method and exact drivers."
    )
