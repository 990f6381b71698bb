"""A game, how its players replan, and what an observer sees of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from ..games.equilibrium import Selection, mode_of
from ..games.errors import GameError
from ..games.game import Bounds, Game
from ..games.parameters import ParameterLayout
from ..games.sensitivity import SKIP
from .loop import Learning


class Trait(NamedTuple):
    """A part of a player's style. The game's parameter is its deviation: how many `spread`s it is from `usual`."""

    name: str
    # "player": each has its own, which all know. "private": each imagines that all have its own. "shared": one for all.
    scope: Literal["player", "private", "shared"]
    usual: tuple[float, ...]  # for each player
    spread: float
    relative: bool  # whether `spread` is of the logarithm

    def value(self, deviations: np.ndarray) -> np.ndarray:
        """In the trait's own units. The last axis is the player's."""
        change = self.spread * deviations
        return np.multiply(self.usual, np.exp(change)) if self.relative else np.add(self.usual, change)


def _whole_state(state: Any) -> Any:
    return state


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """Your own game as a scenario, for `simulate`, `infer`, `Observer` and `forecast`.

    Every array broadcasts to the shape that it describes. Beliefs have shape (N, N, *game.parameter_shape). Where the
    game's parameters are a dict, so are beliefs and estimates, and so may be each setting about parameters.

    Attributes:
        game: The game that each player solves, with its own beliefs as the parameters.
        parameter_bounds: (lower, upper) of the game's parameters. The observer's prior is flat between them.
        noise: The standard deviation of the white noise on an observation.
        state_prior: (mean, standard deviation) of the first state, as an observer knows it.
        steady_start: A matrix whose product with the flattened first state is within about 1 of zero if play
            starts steadily. The posterior observer weighs that possibility against `state_prior` alone.
        observe: `f(state) -> array`, in JAX; by default the whole state.
        dt: Seconds in a step.
        replan_every: Steps between a player's solves.
        selection: As in `solve`.
        control_noise: How far players stray from their planned controls, each step, in the observer's eyes.
        parameter_drift: The standard deviation of a parameter's change in one second.
        common_knowledge: True for those of a player's parameters that nobody is wrong about.
        correlated_noise, correlation_time: Standard deviation and time constant of a smooth observation error.
        prior_range: `f(first state) -> (lower, upper)`, to narrow the prior to where the players start.
        resolution: The widest 90% interval that counts as identified; by default 0.3 of the prior's range.
        outsiders: Players who do not play the game: anything may drive them.
        clock: What `step` means to the game's functions. With "plan" it starts from 0 at each replanning. With
            "episode" it runs on: a plan made at the episode's step k is given k, k + 1 and so on.
        cells: How many parts the posterior observer cuts the prior of each player's beliefs into.
    """

    game: Game
    parameter_bounds: Any
    noise: ArrayLike
    state_prior: tuple[ArrayLike, ArrayLike] = (0.0, 10.0)
    steady_start: ArrayLike | None = None
    observe: Callable[[Any], Any] = _whole_state
    dt: float = 1.0
    replan_every: int = 1
    selection: Selection = "nearest"
    control_noise: ArrayLike = 0.01
    parameter_drift: Any = 0.0
    common_knowledge: Any = False
    correlated_noise: ArrayLike = 0.0
    correlation_time: ArrayLike = 1.0
    prior_range: Callable[[np.ndarray], Bounds] | None = None
    resolution: Any = None
    outsiders: tuple[int, ...] = ()
    cells: int = 4
    clock: Literal["plan", "episode"] = "plan"
    # What only the built-in driving models know; see DrivingModel.
    traits: tuple[Trait, ...] = field(default=(), init=False, repr=False)
    greatest_acceleration: float | None = field(default=None, init=False, repr=False)
    learning: Learning | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        game = self.game
        if not isinstance(game, Game):
            raise GameError(f"game must be a level2.Game, not {type(game).__name__}")
        mode_of(self.selection)
        if self.replan_every not in range(1, game.horizon):
            raise GameError(f"replan_every must be from 1 to {game.horizon - 1}, not {self.replan_every!r}")
        if not 0 < self.dt < np.inf or self.cells not in range(1, 17):
            raise GameError("dt must be positive, and cells from 1 to 16")
        if not set(self.outsiders) < set(range(game.players)):
            raise GameError(f"outsiders must be some, not all, of players 0 to {game.players - 1}")
        if self.clock not in ("plan", "episode"):
            raise GameError(f"clock must be 'plan' or 'episode', not {self.clock!r}")
        lower, upper = self.bounds
        if not np.all(lower < upper):
            raise GameError("parameter_bounds: every lower bound must be below its upper bound")
        _spread("state_prior's mean", self.state_prior[0], game.state_shape, least=-np.inf)
        _spread("state_prior's standard deviation", self.state_prior[1], game.state_shape, least=1e-12)
        if self.steady_start is not None:
            rows = (len(np.atleast_2d(self.steady_start)), int(np.prod(game.state_shape)))
            _spread("steady_start", self.steady_start, rows, least=-np.inf)
        _spread("control_noise", self.control_noise, game.control_shape, least=1e-12)
        per_parameter(self, "parameter_drift", self.parameter_drift)
        if self.resolution is not None:
            per_parameter(self, "resolution", self.resolution, least=1e-12)
        per_parameter(self, "common_knowledge", self.common_knowledge)

    @property
    def parameter_shape(self) -> tuple[int, ...]:
        """Of every player's parameters as one array; a dict's arrays are joined into one row a player."""
        return (self.game.players, *ParameterLayout.of(self.game.parameter_shape).array_shape)

    @property
    def belief_shape(self) -> tuple[int, ...]:
        return (self.game.players, *self.parameter_shape)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        try:
            sides = [_side(self.parameter_bounds, side) for side in (0, 1)]
        except (TypeError, ValueError):
            raise GameError("parameter_bounds must be (lower, upper), or a dict of such pairs") from None
        lower, upper = (per_parameter(self, "parameter_bounds", side, least=-np.inf) for side in sides)
        return lower, upper

    @cached_property
    def modes(self) -> np.ndarray:
        """What the solver is asked for each player."""
        playing = [player not in self.outsiders for player in range(self.game.players)]
        return np.where(playing, mode_of(self.selection), SKIP).astype(np.int32)

    @cached_property
    def sensor(self) -> Partial:
        return self.observe if isinstance(self.observe, Partial) else Partial(self.observe)

    @cached_property
    def observation_shape(self) -> tuple[int, ...]:
        try:
            shape = jax.eval_shape(
                lambda state: jnp.asarray(self.observe(state)), np.zeros(self.game.state_shape)
            ).shape
        except Exception as error:
            raise GameError(f"observe fails on a state of shape {self.game.state_shape}: {error}") from error
        _spread("noise", self.noise, shape)
        _spread("correlated_noise", self.correlated_noise, shape)
        _spread("correlation_time", self.correlation_time, shape, least=1e-12)
        return shape

    def per_observation(self, value: ArrayLike) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, float), self.observation_shape).ravel()


def per_parameter(model: Model, name: str, value: Any, least: float = 0.0) -> np.ndarray:
    """A setting about the parameters, checked, in `model.parameter_shape`."""
    array = ParameterLayout.of(model.game.parameter_shape).broadcast(name, value, (model.game.players,))
    return _spread(name, array, array.shape, least)


def first_plan_step(model: Model, step: int) -> int:
    """What the game's functions are told at the start of a plan that is made at the episode's `step`."""
    return step if model.clock == "episode" else 0


def _side(bounds: Any, side: int) -> Any:
    if isinstance(bounds, Mapping):
        return {name: _side(pair, side) for name, pair in bounds.items()}
    lower, upper = bounds
    return upper if side else lower


def _spread(name: str, value: ArrayLike, shape: tuple[int, ...], least: float = 0.0) -> np.ndarray:
    try:
        array = np.broadcast_to(np.asarray(value, float), shape)
    except (TypeError, ValueError):
        raise GameError(f"{name} must be numbers that broadcast to shape {shape}") from None
    if not np.all(np.isfinite(array) & (array >= least)):
        sign = "" if least < 0 else " and positive" if least > 0 else " and not negative"
        raise GameError(f"{name} must be finite{sign}")
    return array
