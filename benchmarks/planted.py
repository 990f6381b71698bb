"""Does `level2 scan` rank planted misunderstandings above aligned lane changes on a simulated highway?"""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import table

import level2

EDGES, LANE = (0.0, 3.6, 7.2, 10.8), 3.6
EPISODES, EVERY, NOISE = 40, 4, 0.05  # one in four is planted


def lane_change(seed):
    """Car 1 moves to the middle lane, 2 to 8 m ahead of car 0. If planted, one is a lane off about the other."""
    random = np.random.default_rng(seed)
    side, speed = random.choice([-LANE, LANE]), random.uniform(12, 25)
    beliefs = np.tile(5.4 + random.uniform(-0.2, 0.2, 2), (2, 1))
    if seed % EVERY == 0:
        wrong = random.integers(2)
        beliefs[wrong, 1 - wrong] += -side if wrong else side  # "it will make room", or "it will stay"
    start = [[5.4, 0, 0, speed], [5.4 + side, random.uniform(2, 8), 0, speed + random.uniform(-0.5, 0.5)]]
    road = level2.highway(EDGES).replace(noise=NOISE, desired_speed=speed + random.uniform(-1, 1, 2))
    return level2.simulate(road, beliefs=beliefs, initial_state=start, steps=100, seed=seed).observations


def recording():
    rows = [
        (30 * seed + step / 10, 2 * seed + car, *positions[car])
        for seed in range(EPISODES)
        for step, positions in enumerate(lane_change(seed))
        for car in range(2)
    ]
    return level2.Tracks(*zip(*rows, strict=True))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        level2.write_tracks(recording(), folder / "planted.csv")
        command = ["scan", folder / "planted.csv", "--out", folder, "--lane-edges", ",".join(map(str, EDGES))]
        subprocess.run([sys.executable, "-m", "level2.scripts", *command], check=True, stdout=sys.stderr)
        rows = list(csv.DictReader((folder / "interactions.csv").read_text().splitlines()))
    episodes = np.array([int(row["changer"]) // 2 for row in rows])
    flagged, total = np.array([row["misunderstanding"] == "True" for row in rows]), EPISODES // EVERY
    ranked = list(dict.fromkeys(episodes))
    cells = []
    for label, chosen in (("flagged", set(episodes[flagged])), (f"top {total}", ranked[:total])):
        hits = sum(episode % EVERY == 0 for episode in chosen)
        cells.append([label, f"{hits} of {len(chosen)}", f"{hits} of {total}"])
    table([f"{len(ranked)} of {EPISODES} found", "precision", "recall"], cells)
