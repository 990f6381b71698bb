"""What a network for a driving scenario is trained on: the whole population of drivers, under the road's symmetries."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...planners.batch import Policy
from ...planners.driving.population import SHARES, encounter, simulator_of
from ...planners.driving.scenario import Scenario
from ...planners.driving.styles import FARTHEST_DRAWN, traits_of
from ...planners.model import Model
from ..amortised.simulators import Population, TrainingSetup
from ..amortised.spec import NetworkSpec, Relabelling

_WITH_STYLES = ("individual", "learning")


def _with_styles(spec: NetworkSpec, scenario: Scenario) -> NetworkSpec:
    """Each trait is one more unknown, in standard deviations from the usual."""
    traits, first = traits_of(scenario, scenario.cars), len(spec.mean)
    owners = np.arange(scenario.cars)[:, None] * np.array([not trait.shared for trait in traits])
    numbers, styles = np.unique(owners * len(traits) + np.arange(len(traits)), return_inverse=True)
    added = {"lower": -FARTHEST_DRAWN, "upper": FARTHEST_DRAWN, "mean": 0.0, "spread": 1.0}
    priors: Any = {name: np.append(getattr(spec, name), [value] * len(numbers)) for name, value in added.items()}
    truth = np.append(spec.truth, first + np.arange(len(numbers)))
    return replace(spec, traits=traits, styles=first + styles.reshape(owners.shape), truth=truth, **priors)


def _symmetry(spec: NetworkSpec, order: np.ndarray, across: float | None) -> tuple[Relabelling, Relabelling]:
    """Of channels and of unknowns: the cars in this order, and `lat` turned into `across - lat`."""

    def relabelling(source: np.ndarray, lateral: np.ndarray) -> Relabelling:
        is_mirrored = np.isin(np.arange(len(source)), lateral) & (across is not None)
        return Relabelling(source, 1.0 - 2 * is_mirrored, (across or 0.0) * is_mirrored)

    channels, unknowns = np.arange(len(spec.noise)).reshape(-1, 2), np.arange(len(spec.mean))
    unknowns[spec.places] = spec.places[np.ix_(order, order)]
    unknowns[spec.first_places] = spec.first_places[np.ix_(order, order)]
    unknowns[spec.styles], unknowns[spec.rates] = spec.styles[order], spec.rates[order]
    targets = np.append(spec.places[..., 0], spec.first_places[..., 0])
    return relabelling(channels[order].ravel(), channels[:, 0]), relabelling(unknowns, targets)


def _with_symmetries(spec: NetworkSpec, scenario: Scenario, model: Model, policy: Policy | None) -> NetworkSpec:
    cars, edges = np.arange(scenario.cars), np.array(scenario.road.lane_edges)
    are_alike = not model.outsiders and np.ptp(scenario.desired_speed) == 0
    is_even = policy is None and np.allclose(np.diff(edges), np.diff(edges)[::-1])
    orders, mirrors = [cars, cars[::-1]][: 1 + int(are_alike)], [None, edges[0] + edges[-1]][: 1 + int(is_even)]
    symmetries = [_symmetry(spec, order, across) for order in orders for across in mirrors]
    of_channels, of_unknowns = (
        Relabelling(*map(np.array, zip(*stack, strict=True))) for stack in zip(*symmetries, strict=True)
    )
    return replace(spec, of_channels=of_channels, of_unknowns=of_unknowns)


def driving_training_setup(
    plain: NetworkSpec, scenario: Scenario, model: Model, policy: Policy | None
) -> TrainingSetup:
    spec = _with_symmetries(_with_styles(plain, scenario), scenario, model, policy)
    sources = [
        Population(kind, share, simulator_of(kind, scenario, model, plain.steps, policy), kind in _WITH_STYLES)
        for kind, share in SHARES.items()
    ]
    return TrainingSetup(spec, model, sources, partial(encounter, scenario))
