"""Episodes by drivers who differ from the paper's scenario, from a simulator that shares only the solver with it.

Unlike the observer's model of them, these drivers have whole horizons of their own and replan at their own times.
"""

import json
from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from reference import FOLDER

import level2

DT, NOISE, SAMPLES, ROAD_WIDTH = 0.1, 0.1, 91, 4.0
LEAST_MISTAKE, GREATEST_MISTAKE = 1.2, 2.8  # m
LEAST_EFFECT = 0.4  # m: a mistake must move some car this far


class Drivers(NamedTuple):
    """A pair. The defaults are the paper's."""

    lane: tuple = (1.0, 1.0)
    velocity: tuple = (0.5, 0.5)
    desired_speed: tuple = (2.0, 2.0)
    buffer: float = 2.0
    horizon: tuple = (15, 15)
    replan_every: tuple = (3, 3)
    phase: tuple = (0, 0)
    stray: float = 0.0  # m/s²


class Trial(NamedTuple):
    observations: np.ndarray
    beliefs: np.ndarray
    misunderstanding: bool


def _cost(car, state, controls, own):
    lat, _, v_lat, v_lon = state[car]
    return (
        own["lane"] * (lat - own["target"]) ** 2
        + own["velocity"] * (v_lat**2 + (v_lon - own["speed"]) ** 2)
        + 0.1 * jnp.sum(controls[car] ** 2)
    )


def _move(state, control):
    return state + DT * jnp.concatenate([state[2:], control])


def _apart(state, controls, *, parameters):
    return jnp.sum((state[0, :2] - state[1, :2]) ** 2) - parameters["buffer"][0] ** 2


@cache
def _game(horizon):
    return level2.Game(
        dynamics=[_move, _move],
        costs=[partial(_cost, 0), partial(_cost, 1)],
        horizon=horizon,
        state_size=4,
        control_size=2,
        parameter_shape=dict.fromkeys(("target", "lane", "velocity", "speed", "buffer"), ()),
        state_bounds=([0, 0, -10, 0], [ROAD_WIDTH, 50, 10, 10]),
        control_bounds=(-5, 3),
        constraints=[level2.Constraint(_apart, steps=slice(2, None))],
    )


def drive(drivers, start, beliefs, seed):
    """The true positions, or None if a solve failed."""
    random, state = np.random.default_rng(seed), np.array(start, float)
    known = {
        "lane": np.array(drivers.lane),
        "velocity": np.array(drivers.velocity),
        "speed": np.array(drivers.desired_speed),
        "buffer": np.full(2, drivers.buffer),
    }
    positions, plans = [], [None, None]
    for step in range(SAMPLES):
        positions.append(state[:, :2])
        for car in (0, 1):
            if step == 0 or (step + drivers.phase[car]) % drivers.replan_every[car] == 0:
                found = level2.solve(_game(int(drivers.horizon[car])), state, known | {"target": beliefs[car]})
                if found.status == level2.Status.FAILED:
                    return None
                plans[car] = iter(np.asarray(found.controls)[:, car])
        controls = random.normal([next(plan) for plan in plans], drivers.stray)
        state = state + DT * np.hstack([state[:, 2:], controls])
    return np.array(positions)


def random_drivers(random):
    """Drawn as for the reference episodes."""
    return Drivers(
        lane=1.5 ** random.uniform(-1, 1, 2),
        velocity=0.5 * 1.5 ** random.uniform(-1, 1, 2),
        desired_speed=random.uniform(1.85, 2.15, 2),
        buffer=random.uniform(1.75, 2.0),
        horizon=random.choice([12, 15, 18], 2),
        replan_every=random.integers(1, 5, 2),
        phase=random.integers(0, 4, 2),
        stray=0.03,
    )


def trial(drivers, misunderstanding, random):
    """One car wants the other's lane. With `misunderstanding`, either driver is wrong in a way that shows."""
    while True:
        speed, gap = random.uniform(1, 2), random.uniform(-0.6, 0.6)
        keeper = random.uniform(0.85, 1.15)
        changer = max(random.uniform(3.0, 3.3), keeper + drivers.buffer + 0.02)
        start = np.array([[keeper, 3, 0, speed], [changer, 3 + gap, 0, speed + random.uniform(-0.1, 0.1)]])
        right = np.tile(random.uniform(0.7, 1.3, 2), (2, 1))
        beliefs, mistaken = right.copy(), random.integers(2)
        if misunderstanding:
            beliefs[mistaken, 1 - mistaken] += random.uniform(LEAST_MISTAKE, GREATEST_MISTAKE)
        if random.random() < 0.5:
            start[:, 0], right, beliefs = ROAD_WIDTH - start[:, 0], ROAD_WIDTH - right, ROAD_WIDTH - beliefs
        seed = random.integers(2**32)
        positions = drive(drivers, start, beliefs, seed)
        if positions is None or beliefs.min() < 0 or beliefs.max() > ROAD_WIDTH:
            continue
        if misunderstanding:
            otherwise = drive(drivers, start, right, seed)
            if otherwise is None or np.linalg.norm(positions - otherwise, axis=-1).max() < LEAST_EFFECT:
                continue
        return Trial(random.normal(positions, NOISE), beliefs, misunderstanding)


def fresh_trial(seed):
    """Odd seeds hold a misunderstanding."""
    random = np.random.default_rng(seed)
    return trial(random_drivers(random), seed % 2 == 1, random)


def reference_trials():
    folder = FOLDER / "individuals"
    return [
        Trial(level2.read_tracks(folder / each["file"]).positions, np.array(each["beliefs"]), each["misunderstanding"])
        for each in json.loads((folder / "truth.json").read_text())
    ]
