"""level2: infer what each driver wants, and what it thinks the others want.

Importing this package registers its Gymnasium environments. Everything else loads at first use. The names in
`__all__` are the public interface; the modules below it are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium
from gymnasium.envs.registration import WrapperSpec

from .games import jax_internals as _jax_internals  # noqa: F401  (from here on it notices a fork)

if TYPE_CHECKING:
    from .envs.jax_env import jax_env as jax_env
    from .envs.parallel import parallel_env as parallel_env
    from .games.equilibrium import Equilibrium as Equilibrium
    from .games.equilibrium import solve as solve
    from .games.errors import GameError as GameError
    from .games.game import Constraint as Constraint
    from .games.game import Game as Game
    from .games.lq import LQGame as LQGame
    from .games.nash import check_nash as check_nash
    from .games.status import Status as Status
    from .observers.aware.driver import AwareDriver as AwareDriver
    from .observers.checking import check as check
    from .observers.errors import InferenceError as InferenceError
    from .observers.estimate import Estimate as Estimate
    from .observers.inference import Inference as Inference
    from .observers.inference import forecast as forecast
    from .observers.inference import infer as infer
    from .observers.lq import infer_lq as infer_lq
    from .observers.observer import Observer as Observer
    from .observers.rollout import Forecast as Forecast
    from .observers.wrapper import OnlineObserver as OnlineObserver
    from .planners.driving import lane_change_game as lane_change_game
    from .planners.model import Model as Model
    from .planners.presets import highway as highway
    from .planners.presets import load_scenario as load_scenario
    from .planners.scenario import Scenario as Scenario
    from .planners.scenario import ScenarioError as ScenarioError
    from .planners.simulation import Episode as Episode
    from .planners.simulation import simulate as simulate
    from .tracks.lane_changes import LaneChange as LaneChange
    from .tracks.lane_changes import lane_changes as lane_changes
    from .tracks.reading import read_tracks as read_tracks
    from .tracks.tracks import TrackError as TrackError
    from .tracks.tracks import Tracks as Tracks
    from .tracks.writing import write_tracks as write_tracks

_MODULES = {
    "envs.parallel": ("parallel_env",),
    "envs.jax_env": ("jax_env",),
    "games.errors": ("GameError",),
    "games.equilibrium": ("Equilibrium", "solve"),
    "games.game": ("Constraint", "Game"),
    "games.lq": ("LQGame",),
    "games.nash": ("check_nash",),
    "games.status": ("Status",),
    "observers.aware.driver": ("AwareDriver",),
    "observers.estimate": ("Estimate",),
    "observers.inference": ("Inference", "forecast", "infer"),
    "observers.lq": ("infer_lq",),
    "observers.checking": ("check",),
    "observers.errors": ("InferenceError",),
    "observers.observer": ("Observer",),
    "observers.rollout": ("Forecast",),
    "observers.wrapper": ("OnlineObserver",),
    "planners.driving": ("lane_change_game",),
    "planners.model": ("Model",),
    "planners.presets": ("highway", "load_scenario"),
    "planners.scenario": ("Scenario", "ScenarioError"),
    "planners.simulation": ("Episode", "simulate"),
    "tracks.lane_changes": ("LaneChange", "lane_changes"),
    "tracks.reading": ("read_tracks",),
    "tracks.tracks": ("TrackError", "Tracks"),
    "tracks.writing": ("write_tracks",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)

_ENVIRONMENTS = {
    "LaneChangeL2-v0": "LaneChangeEnv",
    "LaneChangeL2Drive-v0": "LaneChangeDriveEnv",
    "LaneChangeL2Ramp-v0": "LaneChangeRampEnv",
}
_TIME_LIMIT = WrapperSpec("ScenarioTimeLimit", f"{__name__}.envs.time_limit:ScenarioTimeLimit", {})
for _id, _class in _ENVIRONMENTS.items():
    gymnasium.register(_id, f"{__name__}.envs.gym_envs:{_class}", additional_wrappers=(_TIME_LIMIT,))


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'level2' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
