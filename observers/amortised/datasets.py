"""Simulated episodes, made in shards on all cores. A shard depends only on the seed, its source and its number."""

import os
import warnings
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...planners.errors import InferenceError
from .simulators import Population
from .spec import NetworkSpec
from .storage import filled, named_arrays, read_arrays, write_arrays

SHARD = 64  # episodes
_SHORTEST = 0.4  # of the longest episode; most is learnt early, so half the episodes stop sooner
_CONSTANT = 1e-3  # of the prior's standard deviation
_FAILURES_TO_MENTION, _MOST_FAILURES = 0.02, 0.5  # shares of a source's episodes


class Dataset(NamedTuple):
    """The first axis is the episode's."""

    paths: Any  # (episode, step, channel), without noise, and NaN beyond its length
    truths: Any  # (episode, tick, unknown); NaN for what its players do not have
    is_level_two: Any
    lengths: Any

    def part(self, episodes: Any) -> "Dataset":
        return Dataset(*(array[episodes] for array in self))

    def cut_at(self, samples: int) -> "Dataset":
        return self._replace(paths=self.paths[:, :samples], lengths=np.minimum(self.lengths, samples))


def with_constants_known(spec: NetworkSpec, dataset: Dataset) -> NetworkSpec:
    """An unknown that no simulation varies has no density to learn."""
    truths = dataset.truths[:, :: max(dataset.truths.shape[1] // 4, 1)].reshape(-1, len(spec.mean))
    lowest, highest = np.fmin.reduce(truths), np.fmax.reduce(truths)
    is_constant = (highest - lowest <= _CONSTANT * spec.spread) & (spec.spread > 0)
    mean, spread = np.where(is_constant, [(lowest + highest) / 2, 0 * lowest], [spec.mean, spec.spread])
    shows_rates = not np.isnan(lowest[spec.rates]).any()  # A user's own rule states none.
    return replace(spec, mean=mean, spread=spread, rates=spec.rates if shows_rates else np.zeros(0, int))


def concatenated(shards: Sequence[Dataset]) -> Dataset:
    return Dataset(*map(np.concatenate, zip(*shards, strict=True)))


def _truths(spec: NetworkSpec, source: Population, beliefs: np.ndarray) -> np.ndarray:
    truths = np.full((*beliefs.shape[:2], len(spec.mean)), np.nan, "f")
    truths[..., spec.first_places] = beliefs[:, :1, ..., : spec.places.shape[-1]]
    truths[..., spec.places] = beliefs[..., : spec.places.shape[-1]]
    if source.shows_styles:
        players = np.arange(len(spec.styles))
        own = beliefs[:, :, players, players]
        truths[..., spec.styles] = own[..., [trait.column for trait in spec.traits]]
    return truths


def _simulated(spec: NetworkSpec, source: Population, seed: int, number: int) -> Dataset:
    """Without the episodes in which a solve failed."""
    random, longest = np.random.default_rng([seed, zlib.crc32(source.name.encode()), number]), spec.steps + 1
    keys, is_level_two = random.integers(2**32, size=(SHARD, 2), dtype=np.uint32), np.arange(SHARD) % 2 == 1
    lengths = np.minimum(longest * random.uniform(_SHORTEST, 2 - _SHORTEST, SHARD), longest).astype(int)
    played = source.simulator.play(keys, is_level_two, lengths, longest)
    truths = _truths(spec, source, played.beliefs[:, :: spec.stride])
    truths[..., spec.rates] = np.where(is_level_two[:, None], spec.rate_code(played.rates, random), np.nan)[:, None]
    return Dataset(played.seen.astype("f"), truths, is_level_two, lengths).part(played.is_sound)


def _kept(folder: Path | None, spec: NetworkSpec, source: Population, seed: int, number: int) -> Dataset:
    if folder is None:
        return _simulated(spec, source, seed, number)
    path = folder / f"shard-{zlib.crc32(source.name.encode()):08x}-{number}.safetensors"
    try:
        return filled(Dataset(0, 0, 0, 0), read_arrays(path)[1])
    except (FileNotFoundError, InferenceError):
        dataset = _simulated(spec, source, seed, number)
    write_arrays(path, {}, named_arrays(dataset))
    return dataset


def _check_failures(source: Population, shards: Sequence[Dataset], *, warn: bool) -> None:
    failed = 1 - sum(len(dataset.lengths) for dataset in shards) / (SHARD * len(shards))
    words = f"a solve failed, or play left the finite numbers, in {failed:.0%} of the {source.name} episodes"
    if failed > _MOST_FAILURES:
        raise InferenceError(f"{words}; narrow the model's state_prior or its parameter_bounds")
    if warn and failed > _FAILURES_TO_MENTION:
        warnings.warn(f"{words}, which the network will know nothing of", RuntimeWarning, stacklevel=4)


def simulate_shards(
    spec: NetworkSpec,
    counts: Sequence[tuple[Population, int]],
    seed: int,
    folder: Path | None,
    progress: Callable[[int, int], None],
) -> list[list[Dataset]]:
    """So many of each source's. Those in `folder` are reused, and new ones are kept there."""
    # The sources take turns, so that the time left can be told from the time so far.
    jobs = sorted((number / count, index, number) for index, (_, count) in enumerate(counts) for number in range(count))
    shards: list[list[Dataset]] = [[] for _ in counts]
    threads = ThreadPoolExecutor(os.cpu_count())
    try:
        outcomes = [threads.submit(_kept, folder, spec, counts[job[1]][0], seed, job[2]) for job in jobs]
        for done, ((_, index, number), outcome) in enumerate(zip(jobs, outcomes, strict=True), 1):
            shards[index].append(outcome.result())
            if number == 0:
                _check_failures(counts[index][0], shards[index], warn=False)
            progress(done * SHARD, len(jobs) * SHARD)
    finally:
        threads.shutdown(cancel_futures=True)
    for (source, _), its_shards in zip(counts, shards, strict=True):
        _check_failures(source, its_shards, warn=True)
    return shards
