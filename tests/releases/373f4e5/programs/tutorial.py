from functools import partial

import jax.numpy as jnp
import numpy as np

import level2

DT, HEADINGS = 0.25, (1.0, -1.0)


def cost(walker, state, controls, side):
    crowding = jnp.exp(-jnp.sum((state[0] - state[1]) ** 2))
    off_pace = controls[walker] - jnp.array([HEADINGS[walker], 0.0])
    return (state[walker, 1] - side) ** 2 + 3 * crowding + 2 * off_pace @ off_pace


game = level2.Game(
    dynamics=[lambda position, velocity: position + DT * velocity] * 2,
    costs=[partial(cost, 0), partial(cost, 1)],
    horizon=8,
    state_size=2,
    control_size=2,
    control_bounds=(-2, 2),
)
start = [[-2.5, 0.1], [2.5, -0.1]]
print(level2.solve(game, start, [0.4, -0.3]).status)  # converged

model = level2.Model(game=game, parameter_bounds=(-1, 1), state_prior=(start, 0.2), noise=0.005, dt=DT, replan_every=3)
beliefs = [[0.4, 0.9], [0.4, -0.3]]
episode = level2.simulate(model, beliefs=beliefs, initial_state=start, steps=20)
print(episode.observations.shape)  # (21, 2, 2)

result = level2.infer(episode.observations, scenario=model)
print(result.summary())

import gymnasium as gym
from PIL import Image

env = level2.OnlineObserver(gym.make("Level2Game-v0", model=model, controlled=1, steps=20, render_mode="rgb_array"))
observation, info = env.reset(seed=0, options={"beliefs": beliefs, "initial_state": start})
frames = [Image.fromarray(env.render())]
for controls in episode.controls:
    observation, reward, terminated, truncated, info = env.step(controls[1] / 2)
    frames.append(Image.fromarray(env.render()))
frames[0].save("corridor.gif", save_all=True, append_images=frames[1:], duration=250, loop=0)

starts = np.random.default_rng(0).normal(start, 0.2, (3, 2, 2))
trials = [
    level2.simulate(model, beliefs=beliefs, initial_state=each, steps=20, seed=k) for k, each in enumerate(starts)
]
study = level2.infer_trials([trial.observations for trial in trials], scenario=model, lasting=True)
print(study.summary())

from matplotlib.figure import Figure

network = level2.train(model, steps=20, episodes=8000, updates=1200)
network.save("corridor.safetensors")
quick = level2.infer(episode.observations, method=network)

figure = Figure((8, 2.8), layout="constrained")
for axes, entry, title in zip(
    figure.subplots(1, 2), [(0, 0), (0, 1)], ["walker 0's side", "its belief about walker 1"]
):
    for name, found in (("posterior", result), ("network", quick)):
        axes.fill_between(found.times, *found.interval_history[:, *entry].T, alpha=0.4, label=f"{name}, 90%")
    axes.axhline(np.array(beliefs)[entry], color="black", linestyle="--", label="truth")
    axes.set(title=title, xlabel="seconds")
axes.legend(loc="lower right")
figure.savefig("corridor.png", dpi=100)
