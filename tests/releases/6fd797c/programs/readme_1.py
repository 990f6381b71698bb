import gymnasium as gym
import level2

env = level2.OnlineObserver(gym.make("LaneChangeL2-v0", beliefs=[[1.2, 1], [3.5, 1]]))
observation, info = env.reset(seed=0)
for _ in range(150):
    observation, reward, terminated, truncated, info = env.step([0, 0])
print(info["outcome"], info["misunderstanding"])  # deadlocked True
print(info["estimate"].round(1))  # [i][j]: the lateral target that car i thinks car j has
print(info["interval"].round(1))  # 90% intervals
