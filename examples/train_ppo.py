"""Train a merging policy with Stable-Baselines3, which level2 does not depend on: pip install stable-baselines3."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

ENV, ROUNDS, STEPS = "level2:LaneChangeL2Drive-v0", 10, 16_384


def evaluate(policy, scaling, seeds):
    """The mean return, and the shares of episodes that end merged and that end in a crash."""
    env, results = gym.make(ENV), []
    for seed in seeds:
        (observation, info), total, crashed, truncated = env.reset(seed=seed), 0.0, False, False
        while not (crashed or truncated):
            action, _ = policy.predict(scaling.normalize_obs(observation), deterministic=True)
            observation, reward, crashed, truncated, info = env.step(action)
            total += reward
        results.append((total, info["merged"] and not crashed, crashed))
    return np.mean(results, axis=0)


if __name__ == "__main__":
    torch.set_num_threads(1)
    envs = VecNormalize(make_vec_env(lambda: gym.make(ENV), 8, seed=0), gamma=0.95)
    policy = PPO(
        "MlpPolicy", envs, n_steps=256, batch_size=256, gamma=0.95, policy_kwargs={"log_std_init": -1.5}, seed=0
    )
    curve = [evaluate(policy, envs, range(1000, 1020))]
    for _ in range(ROUNDS):
        policy.learn(STEPS, reset_num_timesteps=False)
        curve.append(evaluate(policy, envs, range(1000, 1020)))
        print(f"{policy.num_timesteps} steps: return {curve[-1][0]:.0f}, merged {curve[-1][1]:.0%}", flush=True)
    total, merged, crashed = evaluate(policy, envs, range(2000, 2200))
    print(f"On 200 new seeds: return {total:.1f}, merged {merged:.1%}, crashed {crashed:.1%}")

    figure, steps = Figure((8, 2.8), layout="constrained"), STEPS / 1000 * np.arange(ROUNDS + 1)
    left, right = figure.subplots(1, 2)
    left.plot(steps, np.array(curve)[:, 0], ".-")
    left.set(xlabel="thousands of steps", ylabel="return")
    right.plot(steps, 100 * np.array(curve)[:, 1:], ".-", label=["merged", "crashed"])
    right.set(xlabel="thousands of steps", ylabel="% of 20 episodes")
    right.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/learning_curve.png", dpi=100)
