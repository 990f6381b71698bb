"""A particle filter over each other driver's mind. Minds are (others, particles, parameters)."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import softmax

from ..learning import Learning
from .responses import BELIEF, TARGET, WILLING, Response, Responses

_LEAST_ERROR = 0.12  # m/s² by which a response may be off, and besides that
_RELATIVE_ERROR = 0.25  # of its size
_DEGREES_OF_FREEDOM = 4  # of those errors' Student distribution: a response is sometimes far off
_JITTER = 0.01  # of the road's width, added to beliefs at each update, which keeps the particles apart
_REDRAWN_SHARE = 0.005  # the share of particles whose willingness is drawn afresh at each update


def others_of(cars: int, own: int) -> np.ndarray:
    return np.delete(np.arange(cars), own)


def _strata(random: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Uniform numbers, evenly spread along the last axis, in random order."""
    return (random.permuted(np.indices(shape)[1], axis=1) + random.random(shape)) / shape[1]


class Minds:
    """`willing` is the prior share of willing drivers in a queue, and None elsewhere.

    With `known_belief`, everyone is taken to know the aware driver's target: that is level 1.
    """

    def __init__(
        self,
        lats: np.ndarray,
        sides: tuple[float, float],
        count: int,
        willing: float | None,
        known_belief: float | None,
        least_belief: float,
    ) -> None:
        self._random = np.random.default_rng(0)
        self._sides = sides
        self._willing = willing
        self._known_belief = known_belief
        shape = len(lats), count
        targets, beliefs = (low + (sides[1] - low) * _strata(self._random, shape) for low in (sides[0], least_belief))
        if known_belief is not None:
            beliefs = np.full(shape, known_belief)
        if willing is None:
            self.particles = np.stack([targets, beliefs], axis=-1)
        else:  # Those in a queue stay in their lanes.
            style = _strata(self._random, shape) < willing, *self._random.normal(size=(2, *shape))
            self.particles = np.stack([np.broadcast_to(lats[:, None], shape), *style, beliefs], axis=-1)

    def update(
        self, responses: Response, seen: np.ndarray, steering: float, learning: Learning | None, steps: int
    ) -> None:
        """Weigh each particle's response by the others' mean accelerations; then let it learn from the `steering`."""
        expected = np.asarray(responses.acceleration)
        errors = (seen[:, None] - expected) / (_LEAST_ERROR + _RELATIVE_ERROR * np.abs(seen[:, None]))
        log_weights = -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(errors**2 / _DEGREES_OF_FREEDOM).sum(axis=-1)
        particles, random = self.particles.copy(), self._random
        if learning and self._known_belief is None:
            surprise = steering - np.asarray(responses.expected_steering)
            particles[..., BELIEF] = learning.learnt(particles[..., BELIEF], surprise, steps, np)

        count = particles.shape[1]
        marks = (np.arange(count) + random.random()) / count
        chosen = [np.searchsorted(weights.cumsum(), marks).clip(max=count - 1) for weights in softmax(log_weights, 1)]
        particles = np.take_along_axis(particles, np.array(chosen)[..., None], axis=1)
        moving = [TARGET] if self._willing is None else []
        for place in moving if self._known_belief is not None else [*moving, BELIEF]:
            jittered = random.normal(particles[..., place], _JITTER * np.ptp(self._sides))
            particles[..., place] = jittered.clip(*self._sides)
        if self._willing is not None:
            afresh = random.random(particles.shape[:2]) < _REDRAWN_SHARE
            particles[afresh, WILLING] = random.random(afresh.sum()) < self._willing
        self.particles = particles

    def drawn(self, count: int) -> np.ndarray:
        """(count, others, parameters), spread over what matters most: willingness, and then the belief."""
        keys = (
            self.particles[..., BELIEF]
            + np.ptp(self._sides) * (self._willing is not None) * self.particles[..., WILLING]
        )
        ranks = (_strata(self._random, (len(keys), count)) * keys.shape[1]).astype(int)
        chosen = np.take_along_axis(np.argsort(keys, axis=1), ranks, axis=1)
        return np.take_along_axis(self.particles, chosen[..., None], axis=1).swapaxes(0, 1)


@partial(jax.jit, static_argnums=2)
def responses_of(responses: Responses, cars: Array, own: int, particles: Any) -> Response:
    """Of every particle."""
    each = jax.vmap(lambda car, minds: jax.vmap(partial(responses.respond, cars, car, own))(minds))
    return each(others_of(len(cars), own), particles)
