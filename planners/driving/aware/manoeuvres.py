"""The aware driver's candidate moves, each a feedback law, and what they earn when rolled forward."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .minds import others_of
from .responses import BELIEF, Responses

_ROOM = 1.04  # buffers that it leaves to the cars ahead and behind, where it can
_SIDE_MARGIN = 0.25  # m that it always leaves beside another car, and
_END_MARGIN = 0.6  # m beyond that car's ends
_CONTACT_MARGIN = 0.1  # m by which cars are larger in a rollout
_LOOK_AHEAD = 0.6  # s, for where the others will be
_POSITION_GAIN = 1.3  # m/s for each metre off, on either axis
_SPEED_TIME = 0.4  # s in which it takes up a speed
_SIDEWAYS = 0.5  # of the buffer's width, each second: its greatest lateral speed
_EFFORT = 0.75  # of its limits
_STOPPING = 0.4  # of its hardest braking, with which it would stop before its lane's end
_STOP_SHORT = 1.5  # m before that end
_AT_THE_GAP = 0.25  # buffers from a gap's middle
_OPENING = 1.45  # buffers: a gap this long is being opened, and is worth waiting for
_FORCING = 0.9  # of the buffer, to which a forcing move comes
_NEVER = 1e3  # s
_FAR_OFF = 1e3  # m


class Move(NamedTuple):
    place: Any  # how many of the others are to be ahead of it
    pace: Any  # buffers a second, by which it moves past them
    distance: Any  # of the buffer, to which it edges up to them
    signals: Any  # whether it edges over before there is room
    patience: Any  # s at a gap that does not open, before it drops back to the next


def candidates(cars: int, in_a_queue: bool) -> Move:
    """Each field has an entry for each."""
    if in_a_queue:
        rows = list(product((0, cars - 1), (0.2, 0.35, 0.5), [1.0], (False, True), [_NEVER]))
        rows += product(range(1, cars - 1), (0.2, 0.4), [1.0], (False, True), (2.0, 5.0))
        rows += product(range(1, cars - 1), [0.3], [_FORCING], [True], [_NEVER])
    else:
        rows = list(product(range(cars), (0.4, 0.8), [1.0], [True], [_NEVER]))
        rows += product(range(cars), [0.6], [_FORCING], [True], [_NEVER])
    return Move(*map(np.array, zip(*rows, strict=True)))


class _Gap(NamedTuple):
    """Lon and speed of the cars that bound it; an open end is far away."""

    front: Any
    rear: Any


def _gap(task: Any, cars: Array, own: int, target: Array, place: Array) -> _Gap:
    others = cars[others_of(len(cars), own)]
    in_the_lane = jnp.abs(others[:, 0] - target) < task.buffer[0]
    is_ahead = (others[None, :, 1] > others[:, None, 1]).sum(axis=1) < place

    def nearest(chosen: Array, side: float) -> Array:
        lons = jnp.where(chosen & in_the_lane, others[:, 1], cars[own, 1] + side * _FAR_OFF)
        first = jnp.argmin(side * lons)
        return jnp.stack([lons[first], others[first, 3]])

    return _Gap(nearest(is_ahead, 1.0), nearest(~is_ahead, -1.0))


def _wanted_speed(task: Any, state: Array, own: int, gap: _Gap, pace: Array) -> Array:
    (front, front_speed), (rear, rear_speed) = gap
    room = jnp.minimum(_ROOM * task.buffer[1], (front - rear) / 2)
    fastest = front_speed + jnp.maximum(_POSITION_GAIN * (front - room - state[1]), -pace * task.buffer[1])
    slowest = rear_speed + jnp.minimum(_POSITION_GAIN * (rear + room - state[1]), pace * task.buffer[1])
    speed = jnp.minimum(jnp.maximum(task.terms.desired_speed[own], slowest), fastest)
    if hasattr(task, "lane_end"):
        left = jnp.maximum(task.lane_end - _STOP_SHORT - state[1] - _SPEED_TIME * state[3], 0.0)
        stoppable = jnp.sqrt(-2 * _STOPPING * task.control_bounds[0, 1] * left)
        on_the_ramp = state[0] + _LOOK_AHEAD * state[2] > task.lane_edges[-2]
        speed = jnp.where(on_the_ramp, jnp.minimum(speed, stoppable), speed)
    return jnp.clip(speed, *task.state_bounds[:, 3])


def _wanted_lat(task: Any, cars: Array, own: int, target: Array, manoeuvre: Move) -> Array:
    """As near to the target as the others allow."""
    (width, length) = task.car_size
    state = cars[own]
    others = cars[others_of(len(cars), own)]
    now = others[:, 1] - state[1]
    soon = now + _LOOK_AHEAD * (others[:, 3] - state[3])
    apart = jnp.abs(jnp.clip(0.0, jnp.minimum(now, soon), jnp.maximum(now, soon)))
    needed = task.buffer[0] * jnp.sqrt(jnp.maximum(manoeuvre.distance**2 - (apart / task.buffer[1]) ** 2, 0.0))
    is_beside = apart < length + _END_MARGIN
    needed = jnp.where(is_beside, jnp.maximum(needed, width + _SIDE_MARGIN), needed)
    offsets = state[0] - others[:, 0]
    needed = jnp.where(is_beside & ~manoeuvre.signals, jnp.maximum(needed, jnp.abs(offsets)), needed)
    # A car in line with it is kept clear by speed, not by steering.
    binds = (needed > 0) & (jnp.abs(offsets) > width / 2)
    lowest = jnp.where(binds & (offsets > 0), others[:, 0] + needed, -jnp.inf).max()
    highest = jnp.where(binds & (offsets < 0), others[:, 0] - needed, jnp.inf).min()
    return jnp.clip(jnp.clip(target, lowest, highest), *(task.state_bounds[:, 0] + np.array([1, -1]) * width / 2))


@partial(jax.jit, static_argnums=2)
def acceleration_for(task: Any, cars: Array, own: int, target: Array, manoeuvre: Move) -> Array:
    state, sideways = cars[own], _SIDEWAYS * task.buffer[0]
    across = jnp.clip(
        _POSITION_GAIN * (_wanted_lat(task, cars, own, target, manoeuvre) - state[0]), -sideways, sideways
    )
    along = _wanted_speed(task, state, own, _gap(task, cars, own, target, manoeuvre.place), manoeuvre.pace)
    return jnp.clip((jnp.stack([across, along]) - state[2:]) / _SPEED_TIME, *(_EFFORT * task.control_bounds))


class _Rollout(NamedTuple):
    cars: Any
    minds: Any
    place: Any
    waited: Any
    alive: Any
    earned: Any
    status: Any


def _return_of(
    task: Any, responses: Responses, own: int, intervals: int, target: Array, start: Array, move: Move, minds: Array
) -> tuple[Array, Array]:
    """Accelerations are held from one replanning to the next."""
    steps = task.replan_every
    dt = task.dt
    others = others_of(len(start), own)
    enlarged = replace(task, car_size=task.car_size + _CONTACT_MARGIN)

    def advance(now: _Rollout, _: None) -> tuple[_Rollout, None]:
        mine = acceleration_for(task, now.cars, own, target, move._replace(place=now.place))
        theirs = jax.vmap(lambda car, mind: responses.respond(now.cars, car, own, mind))(others, now.minds)
        controls = jnp.insert(theirs.acceleration, own, mine, axis=0)
        moves = steps * dt * now.cars[:, 2:] + steps * (steps - 1) / 2 * dt**2 * controls
        cars = now.cars + jnp.hstack([moves, steps * dt * controls])
        minds = now.minds
        if task.rules.learning:
            learnt = task.rules.learning.learnt(minds[:, BELIEF], mine[0] - theirs.expected_steering, steps)
            minds = minds.at[:, BELIEF].set(learnt)

        events = enlarged.events(now.cars, controls, cars, jnp.full(len(cars), target))
        terms = task.reward_terms(events, own)
        earned = now.earned + now.alive * (terms.pop("crash") + steps * sum(terms.values()))

        (front, _), (rear, _) = _gap(task, cars, own, target, now.place)
        at_the_gap = jnp.abs(cars[own, 1] - (front + rear) / 2) < _AT_THE_GAP * task.buffer[1]
        waited = now.waited + steps * dt * at_the_gap
        gives_up = (waited > move.patience) & (front - rear < _OPENING * task.buffer[1])
        alive, status = now.alive & ~task.terminated(events), jnp.maximum(now.status, theirs.status.max())
        return _Rollout(cars, minds, now.place + gives_up, waited * ~gives_up, alive, earned, status), None

    zero = jnp.zeros(())
    end = jax.lax.scan(advance, _Rollout(start, minds, move.place, zero, True, zero, zero), length=intervals)[0]
    # What is still undone at the end is charged as if it lasted as long again.
    events = task.events(end.cars, jnp.zeros((len(start), 2)), end.cars, jnp.full(len(start), target))
    terms = task.reward_terms(events, own)
    return end.earned + end.alive * intervals * steps * (terms["lane"] + terms.get("merged", 0.0)), end.status


@partial(jax.jit, static_argnums=(2, 3))
def expected_returns(
    task: Any, responses: Responses, own: int, intervals: int, target: Array, cars: Array, moves: Move, minds: Array
) -> tuple[Array, Array]:
    """Each move's mean return over the drawn minds, and the worst status of the solves behind it."""
    return_of = partial(_return_of, task, responses, own, intervals, target, cars)
    returns, status = jax.vmap(jax.vmap(return_of, (None, 0)), (0, None))(moves, minds)
    return returns.mean(axis=1), status.max(axis=1)
