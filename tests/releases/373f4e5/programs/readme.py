import gymnasium as gym
import level2

env = level2.OnlineObserver(gym.make("LaneChangeL2-v0", beliefs=[[1.2, 1], [3.5, 1]]), method="amortised")
observation, info = env.reset(seed=0)
for _ in range(150):
    observation, reward, terminated, truncated, info = env.step([0, 0])
print(info["outcome"], info["estimate"].round(1))  # [i][j]: the lateral target that car i thinks car j has
print(info["interval"].round(1))  # 90% intervals

def cost_of(i):
    return lambda state, controls, goal: (state[i, 0] - goal) ** 2 + state.var() + controls[i, 0] ** 2


sizes = {"horizon": 6, "state_size": 1, "control_size": 1}
game = level2.Game(dynamics=[lambda x, u: x + u] * 2, costs=[cost_of(0), cost_of(1)], **sizes)
model = level2.Model(game=game, parameter_bounds=(-5, 5), noise=0.001, control_noise=0.001, replan_every=3)
episode = level2.simulate(model, beliefs=[[2, -3], [2, 1]], initial_state=[[4], [-4]], steps=20)
print(level2.infer(episode.observations, scenario=model).summary())
