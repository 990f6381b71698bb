"""Three cars with bicycle dynamics meet at a crossing. Each has a desired speed, and guesses at the others'."""

import jax.numpy as jnp
import numpy as np

import level2

DT, WHEELBASE, GAP = 0.25, 2.5, 4.0
ROADS = np.radians([0, 90, 200])  # each car's road runs through the origin, in this direction


def bicycle(state, control):
    _, _, heading, speed = state
    acceleration, steering = control
    turn = speed * jnp.tan(steering) / WHEELBASE
    return state + DT * jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), turn, acceleration])


def cost_of(car):
    def cost(state, controls, desired_speed):
        x, y, heading, speed = state[car]
        off_road = y * np.cos(ROADS[car]) - x * np.sin(ROADS[car])
        others = jnp.delete(state, car, axis=0)
        crowding = jnp.sum(jnp.exp(-jnp.sum((others[:, :2] - state[car, :2]) ** 2, axis=1) / (2 * GAP**2)))
        effort = 0.5 * controls[car, 0] ** 2 + 20 * controls[car, 1] ** 2
        return (speed - desired_speed) ** 2 + off_road**2 + 20 * (heading - ROADS[car]) ** 2 + 30 * crowding + effort

    return cost


def positions(state):
    return state[:, :2]


game = level2.Game(
    dynamics=[bicycle] * 3,
    costs=[cost_of(car) for car in range(3)],
    horizon=10,
    state_size=4,
    control_size=2,
    control_bounds=([-4, -0.5], [4, 0.5]),
)
model = level2.Model(
    game=game,
    parameter_bounds=(4, 12),
    observe=positions,
    learning=0,  # These riders keep their beliefs, and the observer may count on it.
    noise=0.02,
    state_prior=([[0, 0, road, 8] for road in ROADS], [100, 100, 0.2, 3]),
    dt=DT,
    replan_every=2,
)
START = np.array([[-d * np.cos(road), -d * np.sin(road), road, 8] for d, road in zip((20, 24, 27), ROADS, strict=True)])
BELIEFS = np.array([[9, 6.5, 7], [9, 8, 7], [9, 10, 7]], float)  # cars 0 and 2 misjudge car 1


def main():
    plan = level2.solve(game, START, BELIEFS.diagonal())
    print(f"With everyone right, the game's solve is {plan.status}.")
    episode = level2.simulate(model, beliefs=BELIEFS, initial_state=START, steps=30)
    result = level2.infer(episode.observations, scenario=model)
    print(result.summary())
    print("Positions in 2 s:", level2.forecast(result, 2.0)[-1].round(1).tolist())
    return result


if __name__ == "__main__":
    main()
