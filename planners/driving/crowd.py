"""Cars as a `Crowd`: they affect one another through the buffer alone."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from jax.tree_util import Partial

from ...games.game import Game

_TOUCHING = 1.001  # buffers, since a plan that the buffer binds keeps it only to rounding


@lru_cache(maxsize=256)
def _game_of(whole: Game, desired_speeds: tuple[float, ...]) -> Game:
    cars, (cost, *_) = len(desired_speeds), whole.costs
    assert isinstance(cost, Partial)
    assert not callable(whole.dynamics)
    cost_of_first: Any = cost.func
    *constants, terms = cost.args
    terms = terms._replace(desired_speed=np.array(desired_speeds))
    costs = [Partial(replace(cost_of_first, car=car), *constants, terms) for car in range(cars)]
    return replace(whole, dynamics=whole.dynamics[:cars], costs=costs)


@dataclass(frozen=True, eq=False)
class BufferedCars:
    game: Game
    buffer: tuple[float, float]
    desired_speeds: np.ndarray

    def game_among(self, players: np.ndarray) -> Game:
        if len(players) == self.game.players:
            return self.game
        return _game_of(self.game, tuple(self.desired_speeds[players].tolist()))

    def row_among(self, players: np.ndarray, row: np.ndarray) -> np.ndarray:
        return row[players]

    def reach(self, row: np.ndarray) -> float:
        """In buffers: how near two cars must be to affect each other."""
        return _TOUCHING

    def gaps(self, row: np.ndarray, states: np.ndarray) -> np.ndarray:
        places = states[..., :2] / self.buffer
        return np.linalg.norm(places[:, :, None] - places[:, None], axis=-1).min(axis=0) / self.reach(row)
