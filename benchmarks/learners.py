"""Episodes in which one player changes its mind, from a closed loop that shares only the solver with the observer.

None of the makes follows the observer's model of learning.
"""

import json
from typing import NamedTuple

import corridor
import numpy as np
from reference import FOLDER

import level2

MAKES = ("right", "fixed", "surprise", "bayes", "sudden")


class Recording(NamedTuple):
    observations: np.ndarray
    beliefs: np.ndarray  # at each step
    make: str = ""
    holder: int | None = None  # of the belief that moves


class Corridor:
    dt, steps, every, noise, least_effect = corridor.DT, corridor.STEPS, 2, 0.01, 0.1
    across, bounds = 1, (-1, 1)  # which of a player's states and controls the parameter is about
    steering_gain, evidence_range = 0.55, (0.05, 0.25)
    game = staticmethod(corridor.game)
    move = staticmethod(corridor.walk)

    def opening(self, random):
        """(state, wishes, the mistaken belief's error)."""
        error = random.choice([-1, 1]) * random.uniform(0.7, 1.4)
        return random.normal(corridor.START, [0.3, 0.15]), random.uniform(-0.7, 0.7, 2), error

    def heading_for(self, state, control):
        return state[1] + control[1] / self.steering_gain


class Road:
    dt, steps, every, noise, least_effect = 0.1, 90, 3, 0.1, 0.4
    across, bounds = 0, (0, 4)
    steering_gain, evidence_range = 2.0, (0.01, 0.07)
    game = staticmethod(level2.lane_change_game)

    def move(self, state, controls):
        return state + self.dt * np.hstack([state[:, 2:], controls])

    def opening(self, random):
        speed, keeper = random.uniform(1, 2), random.uniform(0.85, 1.15)
        changer = [max(random.uniform(3.0, 3.3), keeper + 2.02), random.uniform(2.6, 3.4), 0, speed]
        return np.array([[keeper, 3, 0, speed], changer]), random.uniform(0.7, 1.3, 2), random.uniform(1.2, 2.8)

    def heading_for(self, state, control):
        return state[0] + state[2]


PLACES = {"corridor": Corridor(), "road": Road()}


def played(place, make, state, beliefs, holder, pace):
    """(positions, beliefs) at each step; None if a solve failed. `pace` is from 0 to 1."""
    beliefs, other, history = beliefs.copy(), 1 - holder, []
    for step in range(place.steps + 1):
        if make == "sudden" and step * place.dt >= 0.8 + 2.6 * pace:
            beliefs[holder, other] = beliefs[other, other]
        history.append((state[:, :2], beliefs.copy()))
        if step % place.every == 0:
            plans = [level2.solve(place.game(), state, row) for row in beliefs]
            if any(plan.status == level2.Status.FAILED for plan in plans):
                return None
        expected = np.array([plan.controls[step % place.every] for plan in plans])
        controls = expected[[0, 1], [0, 1]]
        if make == "surprise":
            surprise = (controls[other] - expected[holder, other])[place.across]
            beliefs[holder, other] += place.dt * (0.25 + 0.75 * pace) * surprise / place.steering_gain
        if make == "bayes":
            weight = np.interp(pace, (0, 1), place.evidence_range)
            gain = weight / (1 + weight * (step + 1))
            beliefs[holder, other] += gain * (place.heading_for(state[other], controls[other]) - beliefs[holder, other])
        state, beliefs = place.move(state, controls), beliefs.clip(*place.bounds)
    return map(np.array, zip(*history, strict=True))


def fresh_learner(name, seed):
    """The makes take turns. A wrong first belief always moves somebody."""
    place, random, make = PLACES[name], np.random.default_rng(seed), MAKES[seed % len(MAKES)]
    while True:
        (state, wishes, error), holder, pace = place.opening(random), random.integers(2), random.random()
        right, beliefs = np.tile(wishes, (2, 2, 1))
        beliefs[holder, 1 - holder] += error * (make != "right")
        if np.any(beliefs != beliefs.clip(*place.bounds)):
            continue
        found, otherwise = played(place, make, state, beliefs, holder, pace), played(place, "", state, right, 0, 0)
        if found and otherwise:
            positions, held = found
            if make == "right" or np.linalg.norm(positions - next(otherwise), axis=-1).max() > place.least_effect:
                return Recording(random.normal(positions, place.noise), held, make, int(holder))


def _stored(folder):
    for truth in json.loads((folder / "truth.json").read_text()):
        yield truth, np.loadtxt(folder / truth["file"], delimiter=",", skiprows=1)[:, 2:].reshape(-1, 2, 2)


def reference_learners(name):
    recordings = []
    for truth, seen in _stored(FOLDER / "learners" / name):
        beliefs, holder = np.tile(truth["beliefs"], (len(seen), 1, 1)), truth["holder"]
        beliefs[:, holder, 1 - holder] = truth["held"]
        recordings.append(Recording(seen, beliefs, truth["make"], holder))
    return recordings


def reference_hallway():
    recordings = []
    for truth, seen in _stored(FOLDER / "hallway"):
        beliefs = np.tile(truth["goals"], (len(seen), 2, 1))
        if truth["misunderstanding"]:
            beliefs[:, [0, 1], [1, 0]] = np.transpose(truth["held"])[
                np.minimum(range(len(seen)), len(truth["held"][0]) - 1)
            ]
        recordings.append(Recording(seen, beliefs))
    return recordings
