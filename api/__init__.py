"""level2: infer what each driver wants, and what it thinks the others want.

Importing this package registers its Gymnasium environments. Everything else loads at first use.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

_MODULES = {
    "games.checks": ("GameError",),
    "games.equilibrium": ("Equilibrium", "solve"),
    "games.game": ("Constraint", "Game"),
    "games.nash": ("check_nash",),
    "games.sensitivity": ("Status",),
    "planners.driving": ("lane_change_game",),
    "planners.model": ("Model",),
    "planners.presets": ("highway", "load_scenario"),
    "planners.scenario": ("Scenario", "ScenarioError"),
    "planners.simulation": ("Episode", "simulate"),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'level2' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
