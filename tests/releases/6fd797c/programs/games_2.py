import level2


def cost_of(player):
    def cost(state, controls, goal):
        return (state[player, 0] - goal) ** 2 + (state[0, 0] - state[1, 0]) ** 2 + 5 * controls[player, 0] ** 2

    return cost


game = level2.Game(
    dynamics=[lambda state, control: state + control] * 2,
    costs=[cost_of(0), cost_of(1)],
    constraints=[level2.Constraint(lambda state, controls: 10 - state.sum())],
    horizon=6,
    state_size=1,
    control_size=1,
)
model = level2.Model(game=game, parameter_bounds=(-5, 5), noise=0.01)
episode = level2.simulate(model, beliefs=[[2, -3], [2, 1]], initial_state=[[4], [-4]], steps=20)
print(level2.infer(episode.observations, scenario=model).summary())
