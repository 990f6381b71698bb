"""A fitted network on simulations that it has not seen: what misfit is usual, and how well it is calibrated."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...planners.model import Model
from ..estimate import CONVINCING, QUANTILES
from .datasets import Dataset
from .network import Network, NetworkState
from .sensing import sensed

_USUAL_SHARE = 0.997  # the share of simulations in which a misfit statistic stays within its limit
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
        found, places = network.finding(state, 2), network.spec.places.ravel()
        ranks = found.modes.ranks(truth[(length - 1) // network.spec.stride][places])
        return {"peaks": peaks, "ranks": ranks, "evidence": found.log_bayes_factor, "explained": found.explained}

    return jax.vmap(one)(seen, lengths, truths)


def _validated(network: Network, model: Model, dataset: Dataset, *, spoilt: bool) -> dict[str, np.ndarray]:
    dataset, _, seen = sensed(network.spec, model, dataset, np.random.default_rng(0), spoilt=spoilt)
    blocks = np.resize(np.arange(len(seen)), (-(-len(seen) // _AT_ONCE), _AT_ONCE))
    parts = [_ends(network, seen[block], dataset.lengths[block], dataset.truths[block]) for block in blocks]
    return {name: np.concatenate([part[name] for part in parts])[: len(seen)] for name in parts[0]}


def with_limits(network: Network, model: Model, dataset: Dataset) -> Network:
    limits = np.quantile(_validated(network, model, dataset, spoilt=True)["peaks"], _USUAL_SHARE, axis=0)
    return replace(network, limits=np.maximum(limits, [0, 0, _LEAST_EXCESS]).astype("f"))


def area_under_curve(positives: np.ndarray, negatives: np.ndarray) -> float:
    """The chance that a positive scores above a negative."""
    ordered = np.sort(negatives)
    below = np.searchsorted(ordered, positives, "left") + np.searchsorted(ordered, positives, "right")
    return float(below.mean() / (2 * len(negatives)))


def _scores(network: Network, model: Model, dataset: Dataset) -> tuple[list[str], float]:
    """A table's cells, and the coverage of all entries."""
    found, spec, is_two = _validated(network, model, dataset, spoilt=False), network.spec, dataset.is_level_two
    places = spec.places.ravel()
    is_held = ((found["ranks"] >= QUANTILES[0]) & (found["ranks"] <= QUANTILES[1]))[is_two]
    is_open, is_belief = spec.spread[places] > 0, spec.is_belief[places]
    is_reported = found["explained"] & (found["evidence"] >= CONVINCING)
    coverages = is_held[:, is_open & ~is_belief], is_held[:, is_open & is_belief]
    shares = *coverages, is_reported[~is_two], is_reported[is_two]
    area = area_under_curve(found["evidence"][is_two], found["evidence"][~is_two])
    cells = [str(len(is_two)), *(f"{each.mean():.1%}" if each.size else "-" for each in shares), f"{area:.3f}"]
    return cells, float(is_held[:, is_open].mean()) if is_open.any() else 1.0


def calibration_in_words(network: Network, model: Model, shards: Mapping[str, Dataset]) -> Iterator[str]:
    scores = {name: _scores(network, model, dataset) for name, dataset in shards.items()}
    header = ["players", "episodes", "own in 90%", "beliefs in 90%", "false alarms", "found", "AUC"]
    rows = [header, *([name, *cells] for name, (cells, _) in scores.items())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield "On fresh simulations, half of them at level 2, where many a wrong belief moves nobody:"
    for name, *cells in rows:
        yield "  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
    for name in (name for name, (_, coverage) in scores.items() if coverage < _SOUND_COVERAGE):
        yield f"Warning: for {name} players the intervals are too narrow; train on more episodes."
