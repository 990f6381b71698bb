"""Simulations in lots, on all cores. A lot depends only on the seed, its source and its number."""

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
from .blueprint import Blueprint
from .storage import filled, named_arrays, read_arrays, write_arrays
from .syllabus import Population

LOT = 64  # episodes
_SHORTEST = 0.4  # of the longest episode; most is learnt early, so half the episodes stop sooner
_CONSTANT = 1e-3  # of the prior's standard deviation
_FAILURES_TO_MENTION, _MOST_FAILURES = 0.02, 0.5  # shares of a source's episodes


class Lot(NamedTuple):
    """The first axis is the episode's."""

    paths: Any  # (episode, step, channel), without noise, and NaN beyond its length
    truths: Any  # (episode, tick, unknown); NaN for what its players do not have
    is_level_two: Any
    lengths: Any

    def part(self, episodes: Any) -> "Lot":
        return Lot(*(array[episodes] for array in self))

    def cut_at(self, samples: int) -> "Lot":
        return self._replace(paths=self.paths[:, :samples], lengths=np.minimum(self.lengths, samples))


def with_constants_known(blueprint: Blueprint, lot: Lot) -> Blueprint:
    """An unknown that no simulation varies has no density to learn."""
    truths = lot.truths[:, :: max(lot.truths.shape[1] // 4, 1)].reshape(-1, len(blueprint.mean))
    lowest, highest = np.fmin.reduce(truths), np.fmax.reduce(truths)
    is_constant = (highest - lowest <= _CONSTANT * blueprint.spread) & (blueprint.spread > 0)
    mean, spread = np.where(is_constant, [(lowest + highest) / 2, 0 * lowest], [blueprint.mean, blueprint.spread])
    return replace(blueprint, mean=mean, spread=spread)


def joined_lots(lots: Sequence[Lot]) -> Lot:
    return Lot(*map(np.concatenate, zip(*lots, strict=True)))


def _truths(blueprint: Blueprint, source: Population, beliefs: np.ndarray) -> np.ndarray:
    truths = np.full((*beliefs.shape[:2], len(blueprint.mean)), np.nan, "f")
    truths[..., blueprint.places] = beliefs[..., : blueprint.places.shape[-1]]
    if source.shows_styles:
        players = np.arange(len(blueprint.styles))
        own = beliefs[:, :, players, players]
        truths[..., blueprint.styles] = own[..., [trait.column for trait in blueprint.traits]]
    return truths


def _simulated(blueprint: Blueprint, source: Population, seed: int, number: int) -> Lot:
    """Without the episodes in which a solve failed."""
    random, longest = np.random.default_rng([seed, zlib.crc32(source.name.encode()), number]), blueprint.steps + 1
    keys, is_level_two = random.integers(2**32, size=(LOT, 2), dtype=np.uint32), np.arange(LOT) % 2 == 1
    lengths = np.minimum(longest * random.uniform(_SHORTEST, 2 - _SHORTEST, LOT), longest).astype(int)
    played = source.troupe.play(keys, is_level_two, lengths, longest)
    truths = _truths(blueprint, source, played.beliefs[:, :: blueprint.stride])
    return Lot(played.seen.astype("f"), truths, is_level_two, lengths).part(played.is_sound)


def _kept(folder: Path | None, blueprint: Blueprint, source: Population, seed: int, number: int) -> Lot:
    if folder is None:
        return _simulated(blueprint, source, seed, number)
    path = folder / f"lot-{zlib.crc32(source.name.encode()):08x}-{number}.safetensors"
    try:
        return filled(Lot(0, 0, 0, 0), read_arrays(path)[1])
    except (FileNotFoundError, InferenceError):
        lot = _simulated(blueprint, source, seed, number)
    write_arrays(path, {}, named_arrays(lot))
    return lot


def _check_failures(source: Population, lots: Sequence[Lot], *, warn: bool) -> None:
    failed = 1 - sum(len(lot.lengths) for lot in lots) / (LOT * len(lots))
    words = f"a solve failed, or play left the finite numbers, in {failed:.0%} of the {source.name} episodes"
    if failed > _MOST_FAILURES:
        raise InferenceError(f"{words}; narrow the model's state_prior or its parameter_bounds")
    if warn and failed > _FAILURES_TO_MENTION:
        warnings.warn(f"{words}, which the network will know nothing of", RuntimeWarning, stacklevel=4)


def simulate_lots(
    blueprint: Blueprint,
    counts: Sequence[tuple[Population, int]],
    seed: int,
    folder: Path | None,
    progress: Callable[[int, int], None],
) -> list[list[Lot]]:
    """So many of each source's. Those in `folder` are reused, and new ones are kept there."""
    # The sources take turns, so that the time left can be told from the time so far.
    jobs = sorted((number / count, index, number) for index, (_, count) in enumerate(counts) for number in range(count))
    lots: list[list[Lot]] = [[] for _ in counts]
    threads = ThreadPoolExecutor(os.cpu_count())
    try:
        outcomes = [threads.submit(_kept, folder, blueprint, counts[job[1]][0], seed, job[2]) for job in jobs]
        for done, ((_, index, number), outcome) in enumerate(zip(jobs, outcomes, strict=True), 1):
            lots[index].append(outcome.result())
            if number == 0:
                _check_failures(counts[index][0], lots[index], warn=False)
            progress(done * LOT, len(jobs) * LOT)
    finally:
        threads.shutdown(cancel_futures=True)
    for (source, _), its_lots in zip(counts, lots, strict=True):
        _check_failures(source, its_lots, warn=True)
    return lots
