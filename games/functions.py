"""How a user's function is called: with `step`, `parameters` and `previous`, if it asks for them."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import jax
from jax.tree_util import Partial

KEYWORDS = ("step", "parameters", "previous")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GameFunction:
    """Constants bound with `Partial` are its leaves, so they reach compiled code as data."""

    function: Partial
    keywords: tuple[str, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Any]) -> GameFunction:
        return cls(function if isinstance(function, Partial) else Partial(function), wanted_keywords(function))

    def __call__(self, *arguments: Any, **offered: Any) -> Any:
        return self.function(*arguments, **{name: offered[name] for name in self.keywords})


def declared_arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    with suppress(TypeError, ValueError):  # Some built-in functions have no signature.
        return list(inspect.signature(function).parameters.values())
    return []


def wanted_keywords(function: Callable[..., Any]) -> tuple[str, ...]:
    """One that has a value of its own, as in `step=0.1` for a step's length, is left alone."""
    bound = getattr(function, "keywords", None) or {}
    return tuple(
        argument.name
        for argument in declared_arguments(function)
        if argument.name in KEYWORDS
        and argument.kind is argument.KEYWORD_ONLY
        and argument.name not in bound
        and _is_placeholder(argument.default)
    )


def _is_placeholder(default: Any) -> bool:
    return default is inspect.Parameter.empty or default is None or (isinstance(default, int) and default == 0)
