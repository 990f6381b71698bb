"""PPO on the ramp, whole under `jit`: blind, with a trained observer, and told the true beliefs.

python examples/train_ppo.py [THOUSANDS OF STEPS] [SEEDS] writes learning curves to out/, and prints how each policy
does on fresh episodes. The observer is trained first, and kept in out/.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import level2

ENV, OUT = "LaneChangeL2Ramp-v1", Path("out")
OWN, LANE_WIDTH, LANE_END, STEPS = 1, 3.6, 90.0, 150
ENVS, ROLLOUT, EPOCHS, MINIBATCHES = 128, 32, 3, 4
RATE, DISCOUNT, TRACE, CLIP, REWARD_SCALE = 2e-3, 0.985, 0.9, 0.2, 0.03
HOLD = 3  # steps for which an action is kept, which makes exploration bolder
SHAPING = 25.0  # for half a lane's width
JUDGED = 500  # episodes


class Agent(eqx.Module):
    actor: eqx.nn.MLP
    critic: eqx.nn.MLP
    log_spread: jax.Array

    def __init__(self, inputs, key):
        actor, self.critic = (
            eqx.nn.MLP(inputs, size, 64, 2, jax.nn.tanh, key=each)
            for size, each in zip((2, "scalar"), jax.random.split(key), strict=True)
        )
        self.actor = eqx.tree_at(lambda net: net.layers[-1], actor, jax.tree.map(lambda w: w / 50, actor.layers[-1]))
        self.log_spread = jnp.full(2, -0.9)

    def log_chance(self, inputs, action):
        return jax.scipy.stats.norm.logpdf(action, self.actor(inputs), jnp.exp(self.log_spread)).sum()


def inputs_of(kind, observation, info):
    """Of the two cars next ahead and the two next behind. Only "told" reads anything but the observation."""
    cars = len(info["state"])
    own, others = observation[:4], observation[4 : 4 * cars].reshape(-1, 4)
    appended = observation[4 * cars + 1 :].reshape(-1, cars, cars)
    tables = {"blind": [], "observer": appended, "told": [info["beliefs"]]}[kind]
    believed = [jnp.delete(table[:, OWN], OWN) / LANE_WIDTH - 1 for table in tables]
    queue = jnp.column_stack([jnp.tanh(others[:, 1] / 8), (others[:, 3] - own[3]) / 2, *believed])
    places = (others[:, 1] > 0).sum() + jnp.arange(4)
    nearby, is_there = jnp.pad(queue, ((2, 2), (0, 0)))[places], jnp.pad(jnp.ones(len(queue)), 2)[places]
    mine = jnp.array([2 * (own[0] / LANE_WIDTH - 1), 3 * (own[1] / LANE_END - 0.6), own[2], (own[3] - 5) / 2])
    return jnp.concatenate([mine.clip(-3, 3), nearby.ravel(), is_there])


class Episode(NamedTuple):
    state: Any
    inputs: Any
    earned: Any = 0.0
    has_merged: Any = False
    has_crashed: Any = False
    is_over: Any = False


class Task(NamedTuple):
    env: Any
    kind: str

    def begun(self, key):
        state, observation, info = self.env.reset(key)
        return Episode(state, inputs_of(self.kind, observation, info))

    def acted(self, episode, action):
        def step(now, _):
            state, observation, reward, terminated, truncated, info = self.env.step(now.state, action)
            inputs, earned = inputs_of(self.kind, observation, info), now.earned + reward
            later = Episode(state, inputs, earned, info["merged"] & ~terminated, terminated, terminated | truncated)
            return jax.tree.map(partial(jnp.where, now.is_over), now, later), None

        return jax.lax.scan(step, episode, length=HOLD)[0]


def potential(episode):
    """Its change is added to the reward in training. That leaves the best policy as it is, and finds it sooner."""
    return -SHAPING * episode.inputs[0].clip(-1, 1)


def rolled_out(task, agent, episode, key):
    """One environment's experience, and its advantages. An episode that ends gives way to a fresh one."""
    fresh = task.begun(key)

    def value(episode):
        return agent.critic(jnp.append(episode.inputs, 2 * episode.state.step / STEPS - 1))

    def step(now, key):
        action = agent.actor(now.inputs) + jnp.exp(agent.log_spread) * jax.random.normal(key, (2,))
        later = task.acted(now, action)
        shaping = DISCOUNT * ~later.is_over * potential(later) - potential(now)
        reward = REWARD_SCALE * (later.earned - now.earned + shaping)
        seen = jnp.append(now.inputs, 2 * now.state.step / STEPS - 1), action, agent.log_chance(now.inputs, action)
        following = jax.tree.map(partial(jnp.where, later.is_over), fresh, later)
        return following, (seen, value(now), reward, later.is_over, later.earned)

    last, (seen, values, rewards, ends, earned) = jax.lax.scan(step, episode, jax.random.split(key, ROLLOUT))
    discounts = DISCOUNT * ~ends
    surprises = rewards + discounts * jnp.append(values[1:], value(last)) - values
    advantages = jax.lax.scan(
        lambda later, now: (now[0] + TRACE * now[1] * later,) * 2, 0.0, (surprises, discounts), reverse=True
    )[1]
    return last, (*seen, advantages, advantages + values), ((earned * ends).sum(), ends.sum())


def loss(agent, inputs, actions, old_log_chances, advantages, returns):
    ratios = jnp.exp(jax.vmap(agent.log_chance)(inputs[:, :-1], actions) - old_log_chances)
    advantages = jax.nn.standardize(advantages)
    gain = jnp.minimum(ratios * advantages, ratios.clip(1 - CLIP, 1 + CLIP) * advantages)
    return optax.huber_loss(jax.vmap(agent.critic)(inputs), returns).mean() - gain.mean()


@eqx.filter_jit
def trained(task, rounds, key):
    """The agent, and the mean return of the episodes that ended in each round."""
    for_agent, for_starts, for_rounds = jax.random.split(key, 3)
    episodes = jax.vmap(task.begun)(jax.random.split(for_starts, ENVS))
    size = episodes.inputs.shape[1]
    agent = eqx.tree_at(lambda each: each.critic, Agent(size, for_agent), Agent(size + 1, for_agent).critic)
    weights, rest = eqx.partition(agent, eqx.is_array)
    rate = optax.linear_schedule(RATE, 0, rounds * EPOCHS * MINIBATCHES)
    optimiser = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(rate))

    def improved(carry, batch):
        changes, state = optimiser.update(jax.grad(lambda w: loss(eqx.combine(w, rest), *batch))(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], changes), state), None

    def one_round(carry, key):
        (learner, episodes), keys = carry, jax.random.split(key, ENVS + EPOCHS)
        roll = partial(rolled_out, task, eqx.combine(learner[0], rest))
        episodes, experience, (earned, ended) = jax.vmap(roll)(episodes, keys[:ENVS])
        order = jax.vmap(lambda key: jax.random.permutation(key, ENVS * ROLLOUT))(keys[ENVS:])
        batches = [jax.lax.collapse(part, 0, 2)[order.reshape(EPOCHS * MINIBATCHES, -1)] for part in experience]
        return (jax.lax.scan(improved, learner, batches)[0], episodes), earned.sum() / ended.sum()

    first = (weights, optimiser.init(weights)), episodes
    (learner, _), curve = jax.lax.scan(one_round, first, jax.random.split(for_rounds, rounds))
    return eqx.combine(learner[0], rest), curve


@eqx.filter_jit
def judged(task, agent):
    """Without exploration, on episodes that are the same for all."""

    def played(key):
        def step(now, _):
            return task.acted(now, agent.actor(now.inputs)), None

        return jax.lax.scan(step, task.begun(key), length=STEPS // HOLD)[0]

    ends = jax.vmap(played)(jax.random.split(jax.random.key(5000), JUDGED))
    return jnp.array([ends.earned.mean(), ends.has_merged.mean(), ends.has_crashed.mean()])


def observer():
    path = OUT / "ramp_observer.safetensors"
    if not path.exists():
        level2.train(level2.jax_env(ENV), episodes=20_000, updates=1500).save(path)
    return level2.Network.load(path)


def main(thousands=2000, seeds=3, kinds=("observer", "blind", "told")):
    OUT.mkdir(exist_ok=True)
    each_round = ENVS * ROLLOUT * HOLD
    rounds = max(1000 * thousands // each_round, 1)
    figure = Figure((6.5, 3.2), layout="constrained")
    axes = figure.subplots()
    for colour, kind in enumerate(kinds):
        task = Task(level2.jax_env(ENV, observer=observer() if kind == "observer" else None), kind)
        for seed in range(seeds):
            agent, curve = trained(task, rounds, jax.random.key(seed))
            earned, merged, crashed = judged(task, agent)
            print(f"{kind}, seed {seed}: return {earned:.1f}, merged {merged:.1%}, crashed {crashed:.1%}", flush=True)
            steps = each_round * np.arange(1, rounds + 1) / 1e6
            axes.plot(steps, curve, f"C{colour}", linewidth=1, label=None if seed else kind)
    axes.set(xlabel="millions of steps", ylabel="return while exploring", title=f"PPO on {ENV}, a line for each seed")
    axes.legend()
    figure.savefig(OUT / "learning_curve.png", dpi=100)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
