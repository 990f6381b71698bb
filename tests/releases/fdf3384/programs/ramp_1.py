import gymnasium as gym
import level2

env = gym.make("LaneChangeL2Ramp-v0")
driver = level2.AwareDriver(env)  # reads the settings only; driver.reset() starts afresh
observation, info = env.reset(seed=0)
for _ in range(100):
    observation, reward, terminated, truncated, info = env.step(driver(observation))
print(info["merged"], driver.estimate.round(1), driver.status)
