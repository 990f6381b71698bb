"""An escort follows a guide, who follows a moving reference at an offset of its own.

Part of the escort's cost is a small neural network. It is trained through `solve` to imitate demonstrations. The
game with that learned cost then serves to infer each player's offset, and what each believes of the other's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.optimize import minimize

import level2

DT, HORIZON, HIDDEN = 0.25, 8, 6
GUIDE, ESCORT = 0, 1
NETWORK_SHAPE = {"slopes": (HIDDEN,), "shifts": (HIDDEN,), "heights": (HIDDEN,)}


def reference(step):
    return 2.0 * jnp.sin(0.6 * DT * step)


def move(state, control):
    return state + DT * jnp.array([state[1], control[0]])


def true_worry(gap):
    """What the demonstrations' escort pays for a gap. The learner never sees this function."""
    return 3.0 * jnp.sqrt(0.5 + gap**2)


def learned_worry(network, gap):
    return jnp.sum(network["heights"] ** 2 * jax.nn.softplus(network["slopes"] * gap + network["shifts"]))


def guide_cost(state, controls, offset, *, step):
    (position, _), (escort, _) = state
    return (position - reference(step) - offset) ** 2 + 0.5 * (position - escort) ** 2 + 0.1 * controls[GUIDE, 0] ** 2


def escort_cost(worry, state, controls, offset):
    return worry(state[ESCORT, 0] - state[GUIDE, 0] - offset) + 0.1 * controls[ESCORT, 0] ** 2


def tracking_game(costs, **settings):
    return level2.Game(dynamics=[move] * 2, costs=costs, horizon=HORIZON, state_size=2, control_size=1, **settings)


def train():
    """The escort's network, and the mean squared error of the controls on new starts, before and after."""
    random = np.random.default_rng(0)
    starts = random.uniform([-3, -1], [3, 1], (48, 2, 2))
    teacher = tracking_game([guide_cost, Partial(escort_cost, Partial(true_worry))])
    shown = level2.solve(teacher, starts, [0.0, 0.0]).controls

    # While it is trained, the network is the players' parameters, so that `solve` has derivatives by it.
    def guide(state, controls, network, *, step):
        return guide_cost(state, controls, 0.0, step=step)

    def escort(state, controls, network):
        return escort_cost(Partial(learned_worry, network), state, controls, 0.0)

    pupil = tracking_game([guide, escort], parameter_shape=NETWORK_SHAPE)

    def network_of(weights):
        return dict(zip(NETWORK_SHAPE, weights.reshape(-1, HIDDEN), strict=True))

    @jax.jit
    @jax.value_and_grad
    def loss(weights, starts, shown):
        both = {name: jnp.stack([values, values]) for name, values in network_of(weights).items()}
        controls = jax.vmap(lambda start: level2.solve(pupil, start, both).controls)(starts)
        return jnp.mean((controls - shown) ** 2)

    first = random.normal(size=len(NETWORK_SHAPE) * HIDDEN)
    taught, held_back = (starts[:24], shown[:24]), (starts[24:], shown[24:])
    with jax.enable_x64(True):
        fit = minimize(loss, first, args=taught, jac=True, method="L-BFGS-B", options={"maxiter": 150})
        return network_of(fit.x), *(float(loss(weights, *held_back)[0]) for weights in (first, fit.x))


def model_with(worry):
    # On the episode's clock the reference moves on from one plan to the next.
    game = tracking_game([guide_cost, Partial(escort_cost, worry)])
    return level2.Model(game=game, parameter_bounds=(-3, 3), noise=0.01, dt=DT, clock="episode")


BELIEFS = np.array([[1.0, 1.5], [1.0, -1.0]])  # the guide thinks that the escort wants the other side


def main():
    network, before, after = train()
    print(f"On new starts, training cut the controls' mean squared error from {before:.2f} to {after:.1e}.")
    truth = model_with(Partial(true_worry))
    episode = level2.simulate(truth, beliefs=BELIEFS, initial_state=[[0, 0], [2, 0]], steps=30)
    result = level2.infer(episode.observations, scenario=model_with(Partial(learned_worry, network)))
    print(result.summary())
    return result


if __name__ == "__main__":
    main()
