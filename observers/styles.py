"""What an earlier result says of the players' styles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..planners.errors import InferenceError
from ..planners.model import Trait
from .estimate import Estimate, StylePosterior
from .filtering.kalman import Gaussian


def carried_style(earlier: StylePosterior, traits: tuple[Trait, ...]) -> Gaussian:
    if earlier.mean is None:
        raise InferenceError("a network's styles do not carry over; use an earlier result of the posterior method")
    if earlier.traits != traits:
        raise InferenceError(
            "the earlier result's styles do not carry over: it is for another number of players, or its scenario "
            "has other traits, or other usual values of them"
        )
    return Gaussian(earlier.mean, earlier.covariance)


def matched(earlier: Estimate, then: Sequence[str], now: Sequence[str]) -> Estimate:
    """An earlier result, with its styles in the order of the players `now`. Newcomers start from the prior."""
    known = earlier.style_posterior
    if known.mean is None or list(then) == list(now):
        return earlier
    if not set(then) & set(now):
        raise InferenceError(
            f"the earlier result is for {', '.join(then)}, and these tracks hold {', '.join(now)}; "
            "give each player the same id in every episode"
        )
    is_new = np.isin(now, then, invert=True)
    sources = [0 if new else then.index(name) for name, new in zip(now, is_new, strict=True)]
    entries = np.arange(len(known.mean)).reshape(len(then), -1)[sources].ravel()
    style = Gaussian(known.mean, known.covariance).part(entries)
    unseen = np.outer(is_new, [not trait.shared for trait in known.traits]).ravel()
    # A trait whose usual value differs from player to player cannot be carried over, and is then refused.
    traits = tuple(trait._replace(usual=tuple(trait.usual[source] for source in sources)) for trait in known.traits)
    costs = {} if is_new.any() else known.kind_costs
    mean = np.where(unseen, np.nan, style.mean)
    return replace(earlier, style_posterior=StylePosterior(costs, traits, mean, style.covariance))
