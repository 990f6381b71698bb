"""A crowd's game, solved as smaller games among those who meet.

Where players affect one another only when they are close, equilibria of separate groups whose plans stay apart are
together an equilibrium of the whole game. So groups start small, and are joined until their plans stay apart. Nothing
is approximated: a chain of contacts that runs through the whole crowd is solved as the whole game.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..games.game import Game

_SIZES = (2, 4)  # of the smaller games, as each size is compiled by itself
_LIKELY_TO_MEET = 1.25  # a gap at the start


class Crowd(Protocol):
    """A game that can be played by some of its players. These are given as sorted numbers."""

    def game_among(self, players: np.ndarray) -> Game: ...

    def row_among(self, players: np.ndarray, row: np.ndarray) -> np.ndarray:
        """That game's parameters, from the whole game's."""

    def gaps(self, row: np.ndarray, states: np.ndarray) -> np.ndarray:
        """(player, player): the least over the steps of `states`. Two whose gap is above 1 do not affect each other."""


class Group(NamedTuple):
    players: np.ndarray  # in its game
    is_member: np.ndarray  # the rest only fill the game up to a size that is compiled


def solved_games(game: Game, crowd: Crowd | None) -> list[Game]:
    """One of each size, largest first."""
    return [game, *(crowd.game_among(np.arange(size)) for size in _SIZES[::-1] if crowd and size < game.players)]


def _connected(links: np.ndarray) -> np.ndarray:
    """(player, player): whether a chain of links joins the two."""
    while not np.array_equal(wider := links @ links, links):
        links = wider
    return links


def _filled(is_member: np.ndarray, gaps: np.ndarray) -> Group:
    """With those who are farthest from it."""
    count = is_member.sum()
    size = next((size for size in _SIZES if count <= size), len(gaps))
    distances = np.where(is_member, np.inf, gaps[is_member].min(axis=0))
    players = np.sort(np.argsort(-distances, kind="stable")[:size])
    return Group(players, is_member[players])


def groups_of(
    state: np.ndarray, gaps_in: Callable[[np.ndarray], np.ndarray], planned_states: Callable[[np.ndarray], np.ndarray]
) -> list[Group]:
    """`planned_states` solves the game among some players, and gives (step, player, state)."""
    gaps, everyone = gaps_in(state[None]), np.arange(len(state))
    together = _connected(gaps < _LIKELY_TO_MEET)
    while together.sum(axis=1).max() <= max(_SIZES):
        groups = [_filled(is_member, gaps) for is_member in np.unique(together, axis=0)]
        plans, links = [planned_states(group.players) for group in groups], together.copy()
        states = np.empty((len(plans[0]), *state.shape))
        for (players, is_member), plan in zip(groups, plans, strict=True):
            states[:, players[is_member]] = plan[:, is_member]
            links[np.ix_(players, players)] |= ~(gaps_in(plan) > 1) & (is_member | is_member[:, None])
        links |= ~(gaps_in(states) > 1)  # Written so that NaN counts as a meeting.
        if np.array_equal(links, together):
            return groups
        together = _connected(links)
    return [Group(everyone, np.ones(len(state), bool))]
