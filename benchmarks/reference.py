"""The reference games and episodes, and fresh episodes drawn the same way."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

import level2

FOLDER = Path(__file__).parent.parent / "tests" / "reference"
IDENTIFIABLE = 0.3  # m: the largest Cramer-Rao bound of an identifiable entry
FIRST_SEED = 2067  # of fresh episodes; the observer was tuned on lower ones


class Case(NamedTuple):
    beliefs: np.ndarray
    initial_state: np.ndarray
    positions: np.ndarray
    observations: np.ndarray
    bound: np.ndarray
    merges: bool


def reference_games() -> list[dict]:
    games = json.loads((FOLDER / "games.json").read_text())
    return [{name: value if name == "kind" else np.array(value) for name, value in game.items()} for game in games]


def reference_cases() -> list[Case]:
    return [
        Case(
            *(np.array(truth[name]) for name in ("beliefs", "initial_state", "true_positions")),
            level2.read_tracks(FOLDER / "episodes" / truth["file"]).positions,
            np.array(truth["cramer_rao_std"]),
            truth["outcome"] == "merge",
        )
        for truth in json.loads((FOLDER / "episodes" / "truth.json").read_text())
    ]


def cramer_rao(beliefs: np.ndarray, start: np.ndarray, noise: float = 0.1) -> np.ndarray:
    """By finite differences of whole episodes, with the start unknown and a 2 m prior on each belief."""

    def path(unknowns: np.ndarray) -> np.ndarray:
        episode = level2.simulate(beliefs=unknowns[:4].reshape(2, 2), initial_state=unknowns[4:].reshape(2, 4))
        return episode.states[..., :2].ravel()

    truth, step = np.append(beliefs, start), 1e-5
    centre = path(truth)
    slopes = np.array([path(truth + step * push) - centre for push in np.eye(len(truth))]) / (step * noise)
    return np.sqrt(np.linalg.inv(slopes @ slopes.T + np.eye(len(truth)) / 2.0**2).diagonal()[:4]).reshape(2, 2)


def random_start(random: np.random.Generator) -> np.ndarray:
    return random.uniform([[0.92, 0.96, 0, 0.97], [3.12, 0.86, 0, 0.97]], [[1.08, 1.3, 0, 1.03], [3.28, 0.94, 0, 1.03]])


def mismatched_episode(mismatch: float, seed: int) -> level2.Episode:
    """All beliefs are right, but for the merging car's of the other, which is off by `mismatch` metres."""
    random = np.random.default_rng(seed)
    beliefs = np.tile(random.uniform(0.8, 1.3, 2), (2, 1))
    beliefs[1, 0] += mismatch
    return level2.simulate(beliefs=beliefs, initial_state=random_start(random), seed=seed)


def fresh_episode(seed: int) -> level2.Episode:
    """Like the reference episodes: every third is drawn until it deadlocks, the rest until they merge."""
    random, merges = np.random.default_rng(seed), seed % 3 != 0
    while True:
        start = random_start(random)
        beliefs = random.uniform(
            [[0.8, 0.5], [0.6 if merges else 3.0, 0.8]], [[1.3, 3.0], [1.9 if merges else 3.8, 1.3]]
        )
        if not merges:
            start[0, 1] = random.uniform(0.96, 1.04)
        episode = level2.simulate(beliefs=beliefs, initial_state=start, seed=int(random.integers(2**32)))
        if episode.outcome == ("merged" if merges else "deadlocked") and not episode.status.any():
            return episode


def fresh_case(seed: int) -> Case:
    episode = fresh_episode(seed)
    beliefs, start = episode.beliefs[0], episode.states[0]
    bound = cramer_rao(beliefs, start)
    return Case(beliefs, start, episode.states[..., :2], episode.observations, bound, episode.outcome == "merged")


def random_games(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """(starts, targets): anywhere on the road, with half the pairs close together, inside the buffer too."""
    random = np.random.default_rng(seed)
    starts = random.uniform([0, 0, -2, 0], [4, 50, 2, 5], (count, 2, 4))
    starts[::2, 1, 1] = np.clip(starts[::2, 0, 1] + random.uniform(-3, 3, len(starts[::2])), 0, 50)
    return starts, random.uniform(0, 4, (count, 2))


def queue_of(cars):
    """First states, in pairs side by side."""
    return np.array([[1 + 2.2 * (car % 2), 1 + 3.5 * (car // 2) - 0.4 * (car % 2), 0, 1] for car in range(cars)])
