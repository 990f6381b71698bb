"""level2: infer what each driver wants, and what it thinks the others want.

Importing this package registers its Gymnasium environments. Everything else loads at first use. The names in
`__all__` are the public interface; the modules below it are not.
"""

import os as _os

import gymnasium
import lazy_loader
from gymnasium.envs.registration import WrapperSpec

from .envs.time_limit import UsualLimit as _UsualLimit
from .games import compilation_cache as _cache
from .games import jax_internals as _jax_internals  # noqa: F401  (from here on it notices a fork)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

if _os.environ.get(_cache.SWITCH) == "1":
    _cache.use_cache()

_ENVIRONMENTS = {
    "LaneChangeL2-v0": "LaneChangeEnv",
    "LaneChangeL2Drive-v0": "LaneChangeDriveEnv",
    "LaneChangeL2Ramp-v0": "LaneChangeRampEnv",
    "LaneChangeL2Ramp-v1": "LaneChangeMergeEnv",
    "Level2Game-v0": "GameEnv",
}
_TIME_LIMIT = WrapperSpec("ScenarioTimeLimit", f"{__name__}.envs.time_limit:ScenarioTimeLimit", {})
for _id, _class in _ENVIRONMENTS.items():
    gymnasium.register(
        _id,
        f"{__name__}.envs.gym_envs:{_class}",
        max_episode_steps=_UsualLimit(100 if _class == "GameEnv" else 150),
        additional_wrappers=(_TIME_LIMIT,),
    )
