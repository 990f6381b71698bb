"""Train a merging policy with Stable-Baselines3, which level2 does not depend on: pip install stable-baselines3.

python examples/train_ppo.py [ID] [MINUTES] writes the best policy's weights and a learning curve to out/.
"""

import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

STEPS = 8192  # between two points of the curve
DISCOUNT = 0.98
SHAPING = 4.0  # for each metre nearer to the target, in training only


class Shaped(gym.Wrapper):
    """Adds the change in a potential, which speeds up learning and leaves the best policy as it is."""

    def reset(self, **settings):
        observation, info = self.env.reset(**settings)
        self.off_target = abs(info["state"][1, 0] - observation[-1])
        return observation, info

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        before, self.off_target = self.off_target, abs(info["state"][1, 0] - observation[-1])
        return observation, reward + SHAPING * (before - DISCOUNT * self.off_target), terminated, truncated, info


def save_weights(path, policy, scaling):
    """As plain arrays, which `benchmarks/ramp.py` plays without PyTorch."""
    layers = [*policy.policy.mlp_extractor.policy_net[::2], policy.policy.action_net]
    arrays = [part.detach().numpy() for layer in layers for part in (layer.weight, layer.bias)]
    np.savez(path, scaling.obs_rms.mean, np.sqrt(scaling.obs_rms.var + scaling.epsilon), *arrays)


if __name__ == "__main__":
    env_id = sys.argv[1] if sys.argv[1:] else "LaneChangeL2Ramp-v0"
    seconds = 60 * float(sys.argv[2] if sys.argv[2:] else 15)
    torch.set_num_threads(1)
    Path("out").mkdir(exist_ok=True)
    envs = VecNormalize(
        make_vec_env(lambda: gym.make(f"level2:{env_id}"), 8, seed=0, wrapper_class=Shaped), gamma=DISCOUNT
    )
    settings = {"n_steps": 256, "batch_size": 256, "gamma": DISCOUNT, "policy_kwargs": {"log_std_init": -1.2}}
    policy = PPO("MlpPolicy", envs, seed=0, **settings)
    curve = []
    start = time.process_time()
    while (spent := (time.process_time() - start) / seconds) < 1:
        policy.lr_schedule = lambda _, rate=1e-3 * (1 - spent): rate
        policy.learn(STEPS, reset_num_timesteps=False)
        curve.append((policy.num_timesteps / 1000, np.mean([episode["r"] for episode in policy.ep_info_buffer])))
        print(f"{policy.num_timesteps} steps: return {curve[-1][1]:.0f}", flush=True)
        if curve[-1][1] == max(earned for _, earned in curve):  # Later updates can undo what was learnt.
            save_weights("out/ppo.npz", policy, envs)

    figure = Figure((6, 2.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(*np.transpose(curve))
    axes.set(xlabel="thousands of steps", ylabel="return while training", title=env_id)
    figure.savefig("out/learning_curve.png", dpi=100)
