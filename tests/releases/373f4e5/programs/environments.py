import gymnasium as gym
import level2

env = gym.make("LaneChangeL2Ramp-v1")
driver = level2.AwareDriver(env)  # reads the settings only; driver.reset() starts afresh
observation, info = env.reset(seed=0)
for _ in range(100):
    observation, reward, terminated, truncated, info = env.step(driver(observation))
print(info["merged"], driver.estimate.round(1), driver.status)

import gymnasium as gym
import jax
import level2

envs = gym.make_vec("LaneChangeL2Drive-v0", 2, "sync", wrappers=[level2.OnlineObserver])
observations, infos = envs.reset(seed=0)
envs.close()

pure = level2.jax_env("LaneChangeL2Drive-v0")  # for jit, vmap and scan; it never resets by itself
states, observations, infos = jax.vmap(pure.reset)(jax.random.split(jax.random.key(0), 64))
states, observations, rewards, terminated, truncated, infos = jax.vmap(pure.step)(states, jax.numpy.zeros((64, 2)))

both = level2.parallel_env(controlled=[0, 1])  # PettingZoo, from the `pettingzoo` extra
observations, infos = both.reset(seed=0)  # for "car_0" and "car_1"
