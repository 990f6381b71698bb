"""Fit a network to simulations. Every loss is a log score, so at its best the network gives the true posterior."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ...planners.errors import InferenceError
from ...planners.model import Model
from .datasets import Dataset
from .features import ChannelFilters, ChannelMotion, Envelope, expected_sample, features_of, filtered, wrapped
from .layers import Layers
from .network import MisfitStatistics, Network, Provenance, coasting
from .sensing import Sensed, sensed
from .spec import NetworkSpec
from .storage import filled, named_arrays, read_arrays, write_arrays

_BATCH = 128  # episodes, half of each level
_READINGS = 8  # steps of an episode at which the loss is taken
_CUT_SHORT, _OPENING = 0.6, 0.4  # so many batches of long episodes hold only so much of each, where most happens
_SURVEYED = 4096  # episodes that set the scales
_RATE, _WARM_UP, _COOL_DOWN = 4e-3, 0.03, 0.7  # the last two are shares of the updates
_WEIGHT_DECAY = 0.1
_MATCHED_TO_ADAM = 0.2  # the size of Muon's updates, so that one rate serves both
_WEIGHTS = {"evidence": 4.0, "wishes": 3.0, "styles": 0.7, "next sample": 0.5, "forecast": 0.2}
_COMPILING = 8  # updates, whose time says nothing of the rest
_SAVE_EVERY = 20.0  # s
_FAR = 4.0  # standard deviations from which an error costs in proportion, so that one cannot wreck a batch


def _tracked(spec: NetworkSpec, motion: ChannelMotion, seen: Array) -> ChannelFilters:
    """After each sample of one episode."""

    def advance(filters: ChannelFilters, sample: Array) -> tuple[ChannelFilters, ChannelFilters]:
        return (filtered(spec, motion, filters, sample),) * 2

    return jax.lax.scan(advance, ChannelFilters.before_any(seen.shape[-1]), seen)[1]


def _features_at(spec: NetworkSpec, filters: ChannelFilters, steps: Any) -> tuple[ChannelFilters, Array]:
    chosen = jax.tree.map(lambda part: part[steps], filters)
    return chosen, jax.vmap(partial(features_of, spec))(chosen, steps)


def _later(values: Array, steps: Array) -> Array:
    return values.at[steps].get(mode="fill", fill_value=np.nan)


def _forecast_errors(spec: NetworkSpec, filters: ChannelFilters, path: Array, step: Array) -> Array:
    return wrapped(spec, _later(path, step + np.arange(1, spec.horizon + 1)) - coasting(spec, filters))


def untrained(spec: NetworkSpec, model: Model, dataset: Dataset, width: int, seed: int) -> Network:
    """With its scales set from these simulations."""
    random = np.random.default_rng(seed)
    survey = sensed(spec, model, dataset.part(random.permutation(len(dataset.lengths))[:_SURVEYED]), random)
    motion = ChannelMotion.of(spec, survey.dataset.paths)

    @jax.jit
    @jax.vmap
    def surveyed(seen: Array, path: Array, steps: Array) -> tuple[Array, Array]:
        filters, features = _features_at(spec, _tracked(spec, motion, seen), steps)
        return features, jax.vmap(partial(_forecast_errors, spec), (0, None, 0))(filters, path, steps)

    steps = random.integers(survey.dataset.lengths[:, None], size=(len(survey.seen), 4 * _READINGS))
    features, errors = jax.device_get(surveyed(survey.seen, survey.dataset.paths, steps))
    envelope = Envelope.of(features.reshape(-1, features.shape[-1]))
    unit = np.maximum(np.nanmean(np.abs(errors), axis=(0, 1)), motion.bend)
    layers = Layers(spec, features.shape[-1], width, jax.random.key(seed))
    return Network(
        spec, layers, motion, envelope, unit, np.full(len(MisfitStatistics._fields), np.inf, "f"), Provenance()
    )


def _mean_where(is_counted: Any, values: Array) -> Array:
    return jnp.sum(jnp.where(is_counted, values, 0.0)) / jnp.maximum(jnp.sum(is_counted, dtype=values.dtype), 1.0)


def _normal_loss(values: Array, mean: Array, log_spread: Array) -> Array:
    """NaN values do not count."""
    deviations = (jnp.nan_to_num(values) - mean) * jnp.exp(-log_spread)
    return _mean_where(jnp.isfinite(values), optax.huber_loss(deviations, delta=_FAR) + log_spread)


class Question(NamedTuple):
    """One step of one episode: what the network is given, and the right answers."""

    memory: Any
    features: Any
    is_level_two: Any
    truth: Any
    next_sample: Any  # in units of the quick filter's own error
    later_path: Any  # the same, of a filter's forecast


def questions(network: Network, episode: Sensed, steps: Array) -> Question:
    """At these steps. The inputs are just those of `Network.advanced`, computed only where they are needed."""
    spec, envelope, dataset = network.spec, network.envelope, episode.dataset
    tracked = _tracked(spec, network.motion, episode.seen)
    at_ticks = _features_at(spec, tracked, np.arange(0, len(episode.seen), spec.stride))[1]
    memories = jax.lax.scan(
        lambda memory, features: (network.layers.remembered(memory, features),) * 2,
        jnp.zeros(network.layers.memory.hidden_size, "f"),
        envelope.standardised(at_ticks),
    )[1]

    def question(step: Array, filters: ChannelFilters, features: Array) -> Question:
        tick, (centre, unit) = step // spec.stride, expected_sample(filters, network.motion)
        miss = wrapped(spec, _later(episode.noisy, step + 1) - centre) / unit
        ahead = _forecast_errors(spec, filters, dataset.paths, step) / network.forecast_unit
        later = (jnp.where(filters.has_begun, each, np.nan) for each in (miss, ahead))
        return Question(
            memories[tick], envelope.standardised(features), dataset.is_level_two, dataset.truths[tick], *later
        )

    return jax.vmap(question)(steps, *_features_at(spec, tracked, steps))


def _loss(network: Network, asked: Question) -> Array:
    spec = network.spec
    answer = network.layers.answer(spec, asked.memory, asked.features)
    unknowns = jax.tree.map(lambda part: jnp.where(asked.is_level_two, part[1], part[0]), answer.unknowns)
    is_open = jnp.isfinite(asked.truth) & (spec.spread > 0) & (asked.is_level_two | ~spec.is_belief)
    surprises = -unknowns.log_density(jnp.where(is_open, asked.truth, spec.mean.astype("f")))
    mean, spread = network.layers.expected(asked.memory, asked.features)
    losses = {
        "evidence": optax.sigmoid_binary_cross_entropy(answer.log_bayes_factor, asked.is_level_two.astype("f")),
        "wishes": _mean_where(is_open & ~spec.is_style, surprises),
        "styles": _mean_where(is_open & spec.is_style, surprises),
        "next sample": _normal_loss(asked.next_sample, mean, jnp.log(spread)),
        "forecast": _normal_loss(asked.later_path, *answer.forecast),
    }
    return jnp.stack([weight * losses[name] for name, weight in _WEIGHTS.items()]).sum()


class FitProgress(NamedTuple):
    layers: Layers
    optimiser: Any
    updates: Any


def _optimiser(updates: int) -> Any:
    warm, cool = int(_WARM_UP * updates) + 1, int(_COOL_DOWN * updates) + 1
    rising, falling = optax.linear_schedule(0, _RATE, warm), optax.linear_schedule(_RATE, 0, cool)
    rate = optax.join_schedules([rising, falling], [max(updates - cool, warm)])
    muon = optax.contrib.muon(rate, weight_decay=_WEIGHT_DECAY, consistent_rms=_MATCHED_TO_ADAM, ns_steps=4)
    return optax.apply_if_finite(optax.chain(optax.clip_by_global_norm(_FAR), muon), updates)


def _batch(network: Network, model: Model, dataset: Dataset, random: np.random.Generator) -> tuple[Sensed, np.ndarray]:
    """The levels are even, which makes the network's logit the log Bayes factor."""
    spec = network.spec
    chosen = [random.choice(np.flatnonzero(dataset.is_level_two == level), _BATCH // 2) for level in (False, True)]
    dataset = dataset.part(np.concatenate(chosen))
    if spec.stride > 1 and random.random() < _CUT_SHORT:
        dataset = dataset.cut_at(int(_OPENING * spec.steps))
    episodes = sensed(spec, model, dataset, random)
    return episodes, random.integers(dataset.lengths[:, None], size=(_BATCH, _READINGS), dtype=np.int32)


def fitted(
    network: Network,
    model: Model,
    dataset: Dataset,
    updates: int,
    seed: int,
    checkpoint: Path | None,
    progress: Callable[[int, int], None],
) -> Network:
    """A fit that is resumed from its `checkpoint` ends just as one that was never stopped."""
    optimiser = _optimiser(updates)

    def loss(layers: Layers, episodes: Sensed, steps: Array) -> Array:
        trial = replace(network, layers=layers)
        asked = jax.vmap(partial(questions, trial))(episodes, steps)
        # XLA multiplies matrices far faster under one vmap than under two.
        return jax.vmap(partial(_loss, trial))(jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2), asked)).mean()

    @jax.jit
    def improved(now: FitProgress, episodes: Sensed, steps: Array) -> FitProgress:
        changes, state = optimiser.update(jax.grad(loss)(now.layers, episodes, steps), now.optimiser, now.layers)
        return FitProgress(optax.apply_updates(now.layers, changes), state, now.updates + 1)

    now = FitProgress(network.layers, optimiser.init(network.layers), np.int32(0))
    with suppress(FileNotFoundError, InferenceError):
        now = filled(now, read_arrays(checkpoint)[1]) if checkpoint else now
    saved, first = time.monotonic(), int(now.updates)
    for update in range(first, updates):
        batch = _batch(network, model, dataset, np.random.default_rng([seed, update]))
        now = improved(jax.block_until_ready(now), *batch)  # The next batch is drawn while this one is fitted.
        if update >= first + _COMPILING:
            progress(update + 1, updates)
        if checkpoint and (time.monotonic() > saved + _SAVE_EVERY or update + 1 == updates):
            write_arrays(checkpoint, {}, named_arrays(now))
            saved = time.monotonic()
    return replace(network, layers=now.layers)
