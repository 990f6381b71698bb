"""Episodes on the paper's road by drivers who solve no game, and share no code with the observer's model of them.

Each sees the other late, and expects it to steer to the lane that it is believed to want. A sampler averages random
manoeuvres by their cost. A chooser follows the best of a few fixed ones, through a lag.
"""

import json
from typing import NamedTuple

import numpy as np
from individual_drivers import DT, NOISE, ROAD_WIDTH, SAMPLES, Trial
from reference import FOLDER

import level2

AHEAD = 15  # steps that a driver looks
HARDEST = 3.0  # m/s²
LEAST_EFFECT = 10  # steps by which a mistake must move the merge
ROLLOUTS, KNOTS, TEMPERATURE, EXPLORATION = 256, 4, 2.0, 0.9  # the sampler's
LAG = 0.6  # the share of its last acceleration that a chooser keeps
# The chooser's manoeuvres: the share of the way to its target that it steers for, and a change of speed in m/s.
MANOEUVRES = np.reshape(np.meshgrid(np.linspace(0, 1, 6), np.linspace(-1.5, 1.5, 9)), (2, -1)).T


class Temper(NamedTuple):
    lane: float
    velocity: float
    desired_speed: float
    room: float  # m that it likes between centres
    caution: float  # the weight on having less
    delay: int  # steps
    replan_every: int


def random_temper(random):
    lane, velocity = 1.5 ** random.uniform(-1, 1, 2) * [1.0, 0.5]
    speed, room, caution = random.uniform([1.85, 1.85, 15], [2.15, 2.1, 40])
    return Temper(lane, velocity, speed, room, caution, random.integers(2, 5), random.integers(2, 4))


def moved(state, control):
    return state + DT * np.concatenate([state[..., 2:], control], axis=-1)


def steering(state, target, speed):
    across, along = 1.6 * (target - state[..., 0]) - 2.2 * state[..., 2], 1.5 * (speed - state[..., 3])
    return np.stack([across, along], axis=-1).clip(-HARDEST, HARDEST)


def expected_path(state, target, delay):
    path = []
    for _ in range(delay + AHEAD):
        state = moved(state, steering(state, target, state[3]))
        path.append(state[:2])
    return path[delay:]


def costs(temper, state, target, other_path, control_at, count):
    """Of `count` manoeuvres, and their controls as (manoeuvre, step, axis)."""
    states, total, controls = np.tile(state, (count, 1)), 0.0, []
    for step, other in enumerate(other_path):
        controls.append(control_at(step, states))
        states = moved(states, controls[-1])
        lat, _, v_lat, v_lon = states.T
        crowding = np.maximum(temper.room - np.linalg.norm(states[:, :2] - other, axis=1), 0)
        off_road = np.maximum(np.abs(lat - ROAD_WIDTH / 2) - (ROAD_WIDTH / 2 - 0.2), 0) + np.maximum(-v_lon, 0)
        total += temper.lane * (lat - target) ** 2 + temper.velocity * (v_lat**2 + (v_lon - temper.desired_speed) ** 2)
        total += 0.1 * np.sum(controls[-1] ** 2, axis=1) + temper.caution * crowding**2 + 50 * off_road**2
    return total, np.stack(controls, axis=1)


def sampler(temper, state, target, other_path, plan, random):
    between = np.maximum(1 - np.abs(np.linspace(0, KNOTS - 1, AHEAD)[:, None] - np.arange(KNOTS)), 0)
    tried = (plan + between @ random.normal(0, EXPLORATION, (ROLLOUTS, KNOTS, 2))).clip(-HARDEST, HARDEST)
    total, _ = costs(temper, state, target, other_path, lambda step, _: tried[:, step], ROLLOUTS)
    return np.average(tried, axis=0, weights=np.exp((total.min() - total) / TEMPERATURE))


def chooser(temper, state, target, other_path, plan, random):
    aims, speeds = state[0] + MANOEUVRES[:, 0] * (target - state[0]), temper.desired_speed + MANOEUVRES[:, 1]
    total, controls = costs(temper, state, target, other_path, lambda _, now: steering(now, aims, speeds), len(aims))
    return LAG * plan + (1 - LAG) * controls[total.argmin()]


MAKES = {"sampler": sampler, "chooser": chooser}


def drive(make, tempers, start, beliefs, seed):
    """The true positions."""
    random, states, plans = np.random.default_rng(seed), [start], np.zeros((2, AHEAD, 2))
    for step in range(SAMPLES - 1):
        for car, temper in enumerate(tempers):
            if step % temper.replan_every == 0:
                delay = min(temper.delay, step)
                other_path = expected_path(states[step - delay][1 - car], beliefs[car, 1 - car], delay)
                plans[car] = MAKES[make](temper, states[step][car], beliefs[car, car], other_path, plans[car], random)
        states.append(moved(states[step], plans[:, 0]))
        plans = np.pad(plans[:, 1:], ((0, 0), (0, 1), (0, 0)))
    return np.array(states)[..., :2]


def merge_step(positions):
    return np.append(positions[:, 1, 0] < ROAD_WIDTH / 2, True).argmax()


def no_game_trial(make, seed):
    """Car 1 wants car 0's lane. With an odd seed, either is wrong about the other's lane in a way that shows."""
    random, misunderstanding = np.random.default_rng([seed, list(MAKES).index(make)]), seed % 2 == 1
    while True:
        tempers = random_temper(random), random_temper(random)
        keeper, changer, gap, speed = random.uniform([0.85, 3.1, -0.5, 1], [1.15, 3.3, 0.5, 2])
        start = np.array([[keeper, 3, 0, speed], [changer, 3 + gap, 0, speed]])
        right = np.tile(random.uniform(0.75, 1.3, 2), (2, 1))
        beliefs, mistaken, driving_seed = right.copy(), random.integers(2), random.integers(2**32)
        if misunderstanding:
            beliefs[mistaken, 1 - mistaken] = random.uniform(2.7, 3.3)
        positions, otherwise = (drive(make, tempers, start, each, driving_seed) for each in (beliefs, right))
        if not misunderstanding or abs(merge_step(positions) - merge_step(otherwise)) >= LEAST_EFFECT:
            break
    if random.random() < 0.5:
        positions[..., 0], beliefs = ROAD_WIDTH - positions[..., 0], ROAD_WIDTH - beliefs
    return Trial(random.normal(positions, NOISE), beliefs, misunderstanding)


def reference_samplers():
    folder = FOLDER / "samplers"
    return [
        Trial(level2.read_tracks(folder / each["file"]).positions, np.array(each["beliefs"]), each["misunderstanding"])
        for each in json.loads((folder / "truth.json").read_text())
    ]
