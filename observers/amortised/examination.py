"""A fitted network on simulations that it has not seen: what strains are usual, and how well it is calibrated."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...planners.model import Model
from ..estimate import CONVINCING, QUANTILES
from .lots import Lot
from .network import Network, NetworkState
from .sensing import sensed

_USUAL_STRAIN = 0.997  # the share of simulations in which a strain stays within its limit
_LEAST_EXCESS = 0.5  # standard deviations outside the envelope that always pass
_SOUND_COVERAGE = 0.85
_AT_ONCE = 128  # episodes


@jax.jit
def _ends(network: Network, seen: Array, lengths: Array, truths: Array) -> dict[str, Array]:
    def one(seen: Array, length: Array, truth: Array) -> dict[str, Array]:
        def advance(carry: tuple[NetworkState, Array], inputs: Any) -> tuple[tuple[NetworkState, Array], None]:
            state = network.advanced(carry[0], inputs[1])
            moved = state, jnp.maximum(carry[1], state.worst.mean(axis=0))
            return jax.tree.map(lambda new, old: jnp.where(inputs[0] < length, new, old), moved, carry), None

        first = network.init(), jnp.zeros_like(network.limits)
        state, peaks = jax.lax.scan(advance, first, (np.arange(len(seen)), seen))[0]
        found, places = network.finding(state, 2), network.blueprint.places.ravel()
        ranks = found.modes.ranks(truth[(length - 1) // network.blueprint.stride][places])
        return {"peaks": peaks, "ranks": ranks, "evidence": found.log_bayes_factor, "explained": found.explained}

    return jax.vmap(one)(seen, lengths, truths)


def _examined(network: Network, model: Model, lot: Lot, *, spoilt: bool) -> dict[str, np.ndarray]:
    lot, _, seen = sensed(network.blueprint, model, lot, np.random.default_rng(0), spoilt=spoilt)
    blocks = np.resize(np.arange(len(seen)), (-(-len(seen) // _AT_ONCE), _AT_ONCE))
    parts = [_ends(network, seen[block], lot.lengths[block], lot.truths[block]) for block in blocks]
    return {name: np.concatenate([part[name] for part in parts])[: len(seen)] for name in parts[0]}


def with_limits(network: Network, model: Model, lot: Lot) -> Network:
    limits = np.quantile(_examined(network, model, lot, spoilt=True)["peaks"], _USUAL_STRAIN, axis=0)
    return replace(network, limits=np.maximum(limits, [0, 0, _LEAST_EXCESS]).astype("f"))


def area_under_curve(positives: np.ndarray, negatives: np.ndarray) -> float:
    """The chance that a positive scores above a negative."""
    ordered = np.sort(negatives)
    below = np.searchsorted(ordered, positives, "left") + np.searchsorted(ordered, positives, "right")
    return float(below.mean() / (2 * len(negatives)))


def _scores(network: Network, model: Model, lot: Lot) -> tuple[list[str], float]:
    """A table's cells, and the coverage of all entries."""
    found, blueprint, is_two = _examined(network, model, lot, spoilt=False), network.blueprint, lot.is_level_two
    places = blueprint.places.ravel()
    is_held = ((found["ranks"] >= QUANTILES[0]) & (found["ranks"] <= QUANTILES[1]))[is_two]
    is_open, is_belief = blueprint.spread[places] > 0, blueprint.is_belief[places]
    is_reported = found["explained"] & (found["evidence"] >= CONVINCING)
    coverages = is_held[:, is_open & ~is_belief], is_held[:, is_open & is_belief]
    shares = *coverages, is_reported[~is_two], is_reported[is_two]
    area = area_under_curve(found["evidence"][is_two], found["evidence"][~is_two])
    cells = [str(len(is_two)), *(f"{each.mean():.1%}" if each.size else "-" for each in shares), f"{area:.3f}"]
    return cells, float(is_held[:, is_open].mean()) if is_open.any() else 1.0


def calibration_in_words(network: Network, model: Model, lots: Mapping[str, Lot]) -> Iterator[str]:
    scores = {name: _scores(network, model, lot) for name, lot in lots.items()}
    header = ["players", "episodes", "own in 90%", "beliefs in 90%", "false alarms", "found", "AUC"]
    rows = [header, *([name, *cells] for name, (cells, _) in scores.items())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield "On fresh simulations, half of them at level 2, where many a wrong belief moves nobody:"
    for name, *cells in rows:
        yield "  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
    for name in (name for name, (_, coverage) in scores.items() if coverage < _SOUND_COVERAGE):
        yield f"Warning: for {name} players the intervals are too narrow; train on more episodes."
