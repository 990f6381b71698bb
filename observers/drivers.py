"""What the `drivers` setting means: which kinds of drivers are weighed, and what is known of them beforehand."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from ..planners.individuals import individual_model
from ..planners.model import Model, Trait
from ..planners.scenario import Scenario
from .errors import InferenceError
from .estimate import Estimate
from .posterior.context import Background, DriverKind
from .posterior.kalman import Gaussian
from .posterior.settings import Settings

Drivers = Literal["auto", "exact", "individual"] | Estimate


def check_drivers(drivers: object) -> None:
    is_named = isinstance(drivers, str) and drivers in ("auto", "exact", "individual")
    if not (is_named or isinstance(drivers, Estimate)):
        given = repr(drivers) if isinstance(drivers, str) else f"a {type(drivers).__name__}"
        raise InferenceError(f"drivers must be 'auto', 'exact', 'individual' or an earlier result, not {given}")


def weighed_drivers(
    drivers: Drivers, scenario: Scenario | None, exact: Model, settings: Settings
) -> tuple[dict[DriverKind, Model], Background]:
    """The model for each kind. `scenario` is None for a user's own model."""
    earlier = drivers.style_posterior if isinstance(drivers, Estimate) else None
    if (earlier and not earlier.traits) or drivers == "exact" or (drivers == "auto" and scenario is None):
        return {"exact": exact}, Background(0.0)
    if scenario is None:
        raise InferenceError(
            "only the driving scenarios know what a style is. In your own Model, make each trait one of the game's "
            "parameters and mark it in common_knowledge"
        )
    individual = individual_model(scenario, exact.game.players, exact.outsiders)
    if earlier is None:
        if drivers == "individual":
            return {"individual": individual}, Background(0.0)
        return {"exact": exact, "individual": individual}, Background(settings.exact_drivers_cost)

    if earlier.traits != individual.traits:
        raise InferenceError(
            "the earlier result's styles do not carry over: it is for another number of vehicles, or its scenario "
            "has other weights, speeds, buffer, horizon or style"
        )
    # Styles drift a little towards the prior, so that many episodes never make them certain.
    kept = 1 - settings.style_drift**2
    covariance = kept * earlier.covariance + (1 - kept) * np.eye(len(earlier.mean))
    style = Gaussian(np.sqrt(kept) * earlier.mean, covariance)
    exact_cost = max(-2 * earlier.exact_log_odds, 0.0)
    if exact_cost > settings.abandon_cost:
        return {"individual": individual}, Background(0.0, style)
    return {"exact": exact, "individual": individual}, Background(exact_cost, style)


def _trait_keys(traits: Sequence[Trait], vehicles: Sequence[str]) -> list[tuple[str | None, str]]:
    """(vehicle, trait) of each unknown trait, in the observer's order. A shared one belongs to no vehicle."""
    return [
        (None if trait.scope == "shared" else vehicle, trait.name)
        for index, vehicle in enumerate(vehicles)
        for trait in traits
        if trait.scope != "shared" or index == 0
    ]


def matched(earlier: Estimate, then: Sequence[str], now: Sequence[str]) -> Estimate:
    """An earlier result, with its styles in the order of the vehicles `now`. Newcomers start from the prior."""
    known = earlier.style_posterior
    if not known.traits or list(then) == list(now):
        return earlier
    if not set(then) & set(now):
        raise InferenceError(
            f"the earlier result is for vehicles {', '.join(then)}, and these tracks hold {', '.join(now)}; "
            "give each driver the same id in every episode"
        )
    old_keys, new_keys = _trait_keys(known.traits, then), _trait_keys(known.traits, now)
    carried = np.array([[old == new for old in old_keys] for new in new_keys], float)
    covariance = carried @ known.covariance @ carried.T + np.diag(1 - carried.sum(axis=1))
    # A trait whose usual value differs from car to car cannot be carried over, and is then refused.
    traits = tuple(
        trait._replace(usual=tuple(trait.usual[then.index(name) if name in then else 0] for name in now))
        for trait in known.traits
    )
    odds = known.exact_log_odds if set(now) <= set(then) else -np.inf
    return replace(earlier, style_posterior=type(known)(odds, traits, carried @ known.mean, covariance))
