"""Two fleets fish one lake. Each wants a certain effort and a certain stock, and guesses the other's stock.

The second fleet resents the first's effort, but not the other way round, so no single cost could stand for both.
An observer sees the stock and the first fleet's effort, and never the second's.
"""

import jax.numpy as jnp
import numpy as np

import level2


def lake(state, controls):
    stock, efforts = state[0], state[1:]
    growth = 0.3 * stock * (1 - stock / 10)
    return jnp.append(stock + growth - 0.1 * stock * efforts.sum(), efforts + controls[:, 0])


def cost_of(fleet):
    def cost(state, controls, wish):
        stock, own, other = state[0], state[1 + fleet], state[2 - fleet]
        rivalry = 0.5 * fleet * (own - other) ** 2
        return (own - wish[0]) ** 2 + 0.3 * (stock - wish[1]) ** 2 + rivalry + 4 * controls[fleet, 0] ** 2

    return cost


def survey(state):
    return state[:2]


game = level2.Game(
    dynamics=lake, costs=[cost_of(0), cost_of(1)], horizon=8, state_size=3, control_size=1, parameter_shape=(2,)
)
model = level2.Model(
    game=game,
    parameter_bounds=([0, 2], [2, 8]),
    observe=survey,
    noise=0.002,
    state_prior=([6, 1, 1], [3, 1, 1]),
    control_noise=0.0005,
    common_knowledge=[True, False],
)
START = np.array([9.0, 0.2, 0.3])  # the stock, and each fleet's effort
BELIEFS = np.array([[[1.0, 5.0], [1.2, 7.0]], [[1.0, 5.0], [1.2, 4.0]]])  # the first fleet misjudges the second


def main():
    episode = level2.simulate(model, beliefs=BELIEFS, initial_state=START, steps=30)
    result = level2.infer(episode.observations, scenario=model)
    print(result.summary())
    print("Stock and effort in 5 seasons:", level2.forecast(result, 5)[-1].round(2).tolist())
    return result


if __name__ == "__main__":
    main()
