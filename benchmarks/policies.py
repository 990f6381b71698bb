"""Simple policies on LaneChangeL2Drive-v0, over 200 seeds; and 100,000 random steps."""

import resource

import gymnasium as gym
import numpy as np
from common import in_parallel, table

import level2

GAME = level2.lane_change_game()


def as_action(acceleration):
    return np.clip(acceleration / np.where(np.greater(acceleration, 0), 3, 5), -1, 1)


def planner(guess):
    """It steers by the observation. Only `guess(beliefs)`, its belief about the other car, comes from the truth."""

    def act(step, observation, beliefs, memory, random):
        seen = np.array([observation[4:8] + np.array([0, observation[1], 0, 0]), observation[:4]], float)
        if step:  # Velocities are exact, so positions can be filtered.
            seen[:, :2] += (1 - max(0.1, 1 / (step + 1))) * (memory[0][:, :2] + 0.1 * memory[0][:, 2:] - seen[:, :2])
        memory[:] = [seen]
        return as_action(level2.solve(GAME, seen, [guess(beliefs), observation[-1]]).controls[0, 1])

    return act


POLICIES = {
    "random": lambda step, observation, beliefs, memory, random: random.uniform(-1, 1, 2),
    "stopping": lambda step, observation, *_: as_action(-10 * observation[2:4]),
    "weaving": lambda step, observation, *_: as_action(
        np.array([4 * (3 + 0.5 * np.sin(step / 5) - observation[0]) - 2 * observation[2], 2 - observation[3]])
    ),
    "planner, right beliefs": planner(lambda beliefs: beliefs[0, 0]),
    "planner, wrong beliefs": planner(lambda beliefs: 3.5),
}


def play(job):
    name, seed = job
    env, random, memory, total = gym.make("LaneChangeL2Drive-v0"), np.random.default_rng(seed), [], 0.0
    observation, info = env.reset(seed=seed)
    for step in range(150):
        action = POLICIES[name](step, observation, info["beliefs"], memory, random)
        observation, reward, terminated, _, info = env.step(action)
        total += reward
        if terminated:
            break
    return total, info["merged"] and not terminated, info["contact"], info["off_road"]


def soak(steps):
    env, random, peaks = gym.make("LaneChangeL2Drive-v0"), np.random.default_rng(0), []
    env.reset(seed=0)
    for step in range(1, steps + 1):
        observation, reward, terminated, truncated, info = env.step(random.uniform(-1, 1, 2))
        assert np.isfinite([*observation, reward, *info["plans"].ravel()]).all()
        if terminated or truncated:
            env.reset()
        if step in (steps // 10, steps):
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    print(
        f"{steps:,} random steps, all finite; peak memory {peaks[0]:.0f} MB after a tenth, {peaks[1]:.0f} MB after all."
    )


if __name__ == "__main__":
    results = np.array(in_parallel(play, [(name, seed) for name in POLICIES for seed in range(200)]))
    means = zip(POLICIES, results.reshape(len(POLICIES), 200, -1).mean(axis=1), strict=True)
    rows = [[name, f"{total:.1f}", *(f"{rate:.1%}" for rate in rates)] for name, (total, *rates) in means]
    table(["policy", "return", "merged", "contact", "off the road"], rows)
    soak(100_000)
