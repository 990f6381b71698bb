"""Drivers on the ramp: python benchmarks/ramp.py [v0 or v1] [seeds].

The three rules use the aware driver's own controller, each with the best of the settings that were tried.
"""

import sys
from functools import cache

import gymnasium as gym
import numpy as np
from common import in_parallel, table

import level2
from level2.planners.driving.aware.manoeuvres import Move
from level2.planners.driving.aware.responses import BELIEF

ENV = f"LaneChangeL2Ramp-{sys.argv[1] if sys.argv[1:] else 'v1'}"
SEEDS = range(5000, 5000 + int(sys.argv[2] if sys.argv[2:] else 200))
OWN, QUEUE = 1, [0, 2, 3] if ENV.endswith("v0") else [0, 2, 3, 4]
SHOWN_STEPS = (0, 10, 20, 30, 50, 80)
NEVER = 1e3


class Told(level2.AwareDriver):
    """It is told what each driver believes, but not who is willing."""

    beliefs = None

    def _choose(self):
        self.minds.particles[..., BELIEF] = self.beliefs[QUEUE, OWN, None]
        super()._choose()


class Rule(level2.AwareDriver):
    pace = 0.45

    def _infer(self):
        pass

    def cars_ahead(self):
        return int((self._cars[QUEUE, 1] > self._cars[OWN, 1]).sum())

    def move(self, place, distance=1.0, signals=True):
        self._move = Move(*map(np.array, (place, self.pace, distance, signals, NEVER)))


class Forcing(Rule):
    """Into the nearest gap."""

    distance = 0.9

    def _choose(self):
        self.move(
            np.clip(self.cars_ahead(), 1, len(QUEUE) - 1) if self._move is None else self._move.place, self.distance
        )


class Waiting(Rule):
    """For a gap that is long enough, which it seeks at the nearer end of the queue."""

    def _choose(self):
        nearer_end = 0 if self.cars_ahead() <= (len(QUEUE) - 1) // 2 else len(QUEUE)
        self.move(nearer_end if self._move is None else self._move.place, signals=False)


class Signalling(Rule):
    """At the nearest gap; if that does not open in time, it goes round the nearer end."""

    patience, opening = 45, 9.0  # steps; m

    def _choose(self):
        place = np.clip(self.cars_ahead(), 1, len(QUEUE) - 1) if self._move is None else int(self._move.place)
        if (
            0 < place < len(QUEUE)
            and self._step > self.patience
            and -np.diff(self._cars[QUEUE, 1])[place - 1] < self.opening
        ):
            place = 0 if place == 1 else len(QUEUE)
        self.move(place, signals=0 < place < len(QUEUE))


class Staying:
    def __init__(self, speed):
        self.speed = speed

    def reset(self):
        pass

    def __call__(self, observation):
        return np.array([0.0, np.clip(self.speed - observation[3], -1, 1)])


DRIVERS = {
    "aware": level2.AwareDriver,
    "the same, at level 1": lambda env: level2.AwareDriver(env, level=1),
    "the same, told the true beliefs": Told,
    "forces its way": Forcing,
    "waits for a gap": Waiting,
    "signals, then goes round": Signalling,
    "dawdles on the ramp": lambda env: Staying(3.5),
    "stops": lambda env: Staying(0.0),
}


@cache
def made(name):
    env = gym.make(ENV)
    return env, DRIVERS[name](env)


def play(job):
    """Return, merged, contact, off the road, and the follower's error of belief at each of SHOWN_STEPS."""
    name, seed = job
    env, driver = made(name)
    observation, info = env.reset(seed=seed)
    driver.reset()
    lons = info["state"][:, 1]
    follower = max((car for car in QUEUE if lons[car] < lons[OWN]), key=lons.__getitem__)
    total, errors, terminated, truncated = 0.0, [], False, False
    while not (terminated or truncated):
        errors.append(abs(info["beliefs"][follower, OWN] - info["beliefs"][OWN, OWN]))
        driver.beliefs = info["beliefs"] if isinstance(driver, Told) else None
        observation, reward, terminated, truncated, info = env.step(driver(observation))
        total += reward
    shown = [errors[step] if step < len(errors) else np.nan for step in SHOWN_STEPS]
    return total, info["merged"] and not terminated, info["contact"], info["off_road"], *shown


def with_error(values):
    return f"{values.mean():.1f} ± {values.std(ddof=1) / np.sqrt(len(values)):.1f}"


if __name__ == "__main__":
    names = list(DRIVERS)
    found = np.array(in_parallel(play, [(name, seed) for name in names for seed in SEEDS]), float)
    found, rows = found.reshape(len(names), len(SEEDS), -1), []
    for name, results in zip(names, found, strict=True):
        returns = with_error(results[:, 0]), with_error(results[:, 0] - found[0, :, 0]) if name != "aware" else ""
        rates = (f"{rate:.1%}" for rate in results[:, 1:4].mean(axis=0))
        rows.append([name, *returns, *rates, ", ".join(f"{error:.1f}" for error in np.nanmean(results[:, 4:], axis=0))])
    seconds = ", ".join(f"{step / 10:g}" for step in SHOWN_STEPS)
    header = ["return", "against aware", "merged", "contact", "off the road", f"belief's error (m) at {seconds} s"]
    table(["driver", *header], rows)
