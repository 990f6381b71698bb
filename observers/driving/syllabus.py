"""What a network for a driving scenario is trained on: the whole population of drivers, under the road's symmetries."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...planners.batch import Policy
from ...planners.driving.population import SHARES, encounter, ensemble_of
from ...planners.driving.scenario import Scenario
from ...planners.driving.styles import FARTHEST_DRAWN, traits_of
from ...planners.model import Model
from ..amortised.blueprint import Blueprint, Relabelling
from ..amortised.syllabus import Population, Syllabus

_WITH_STYLES = ("individual", "learning")


def _with_styles(blueprint: Blueprint, scenario: Scenario) -> Blueprint:
    """Each trait is one more unknown, in standard deviations from the usual."""
    traits, first = traits_of(scenario, scenario.cars), len(blueprint.mean)
    owners = np.arange(scenario.cars)[:, None] * np.array([not trait.shared for trait in traits])
    numbers, styles = np.unique(owners * len(traits) + np.arange(len(traits)), return_inverse=True)
    added = {"lower": -FARTHEST_DRAWN, "upper": FARTHEST_DRAWN, "mean": 0.0, "spread": 1.0}
    priors: Any = {name: np.append(getattr(blueprint, name), [value] * len(numbers)) for name, value in added.items()}
    truth = np.append(blueprint.truth, first + np.arange(len(numbers)))
    return replace(blueprint, traits=traits, styles=first + styles.reshape(owners.shape), truth=truth, **priors)


def _symmetry(blueprint: Blueprint, order: np.ndarray, across: float | None) -> tuple[Relabelling, Relabelling]:
    """Of channels and of unknowns: the cars in this order, and `lat` turned into `across - lat`."""

    def relabelling(source: np.ndarray, lateral: np.ndarray) -> Relabelling:
        is_mirrored = np.isin(np.arange(len(source)), lateral) & (across is not None)
        return Relabelling(source, 1.0 - 2 * is_mirrored, (across or 0.0) * is_mirrored)

    channels, unknowns = np.arange(len(blueprint.noise)).reshape(-1, 2), np.arange(len(blueprint.mean))
    unknowns[blueprint.places] = blueprint.places[np.ix_(order, order)]
    unknowns[blueprint.styles] = blueprint.styles[order]
    return relabelling(channels[order].ravel(), channels[:, 0]), relabelling(unknowns, blueprint.places[..., 0])


def _with_symmetries(blueprint: Blueprint, scenario: Scenario, model: Model, policy: Policy | None) -> Blueprint:
    cars, edges = np.arange(scenario.cars), np.array(scenario.road.lane_edges)
    are_alike = not model.outsiders and np.ptp(scenario.desired_speed) == 0
    is_even = policy is None and np.allclose(np.diff(edges), np.diff(edges)[::-1])
    orders, mirrors = [cars, cars[::-1]][: 1 + int(are_alike)], [None, edges[0] + edges[-1]][: 1 + int(is_even)]
    symmetries = [_symmetry(blueprint, order, across) for order in orders for across in mirrors]
    of_channels, of_unknowns = (
        Relabelling(*map(np.array, zip(*stack, strict=True))) for stack in zip(*symmetries, strict=True)
    )
    return replace(blueprint, of_channels=of_channels, of_unknowns=of_unknowns)


def driving_syllabus(plain: Blueprint, scenario: Scenario, model: Model, policy: Policy | None) -> Syllabus:
    blueprint = _with_symmetries(_with_styles(plain, scenario), scenario, model, policy)
    sources = [
        Population(kind, share, ensemble_of(kind, scenario, model, plain.steps, policy), kind in _WITH_STYLES)
        for kind, share in SHARES.items()
    ]
    return Syllabus(blueprint, model, sources, partial(encounter, scenario))
