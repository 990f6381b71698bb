"""The numbers that fill the beliefs: which entries share one, and what is known of each beforehand."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .errors import InferenceError
from .model import Model

FLAT_SPREAD = 12**-0.5  # the standard deviation of a flat prior, over its range
_AS_GOOD_AS_FLAT = 30.0  # ranges: a normal prior with a wider spread


class Tying(NamedTuple):
    """`beliefs = unknowns[places]`. At level 1 a column of the beliefs is one unknown; at level 2 each entry is."""

    places: np.ndarray  # (holder, about, numbers a player)
    parameter: np.ndarray  # for each unknown: which of the game's parameters, flattened, it is a value of
    holder: np.ndarray  # for each unknown: the player who holds it
    is_belief: np.ndarray  # for each unknown: whether it is about another player
    is_style: np.ndarray  # for each unknown: whether it is a trait that nobody is wrong about
    truth: np.ndarray  # for each unknown: the unknown that is its true value
    styles: np.ndarray  # (player, trait): the unknown that is each of the model's traits
    rates: np.ndarray = np.zeros(0, int)  # from `with_rates`

    def with_rates(self) -> "Tying":
        """With one more unknown for each player: its rate of learning, as a style that is none of the game's."""
        players = np.arange(len(self.places))
        rates = len(self.truth) + players
        added = {
            "parameter": 0 * rates,
            "holder": players,
            "is_belief": rates < 0,
            "is_style": rates > 0,
            "truth": rates,
        }
        return self._replace(rates=rates, **{name: np.append(getattr(self, name), added[name]) for name in added})

    def places_of(self, entries: np.ndarray) -> np.ndarray:
        """The unknown that each (holder, about, column) is. The column after the last is the holder's rate."""
        rates = np.broadcast_to(self.rates[:, None, None], (*self.places.shape[:2], 1))
        return np.concatenate([self.places, rates], axis=-1)[tuple(entries.T)]

    def mistakes(self, beliefs: np.ndarray) -> np.ndarray:
        """The matrix that takes the unknowns to each of these beliefs, less its truth."""
        every = np.eye(len(self.truth))
        return every[beliefs] - every[self.truth[beliefs]]

    def of_unknowns(self, entries: np.ndarray) -> np.ndarray:
        """One value for each unknown, from an array like `places` with NaN for none. Tied entries must agree."""
        lowest, highest = np.full((2, len(self.parameter)), np.nan)
        np.fmin.at(lowest, self.places, entries)
        np.fmax.at(highest, self.places, entries)
        if len(clashes := np.flatnonzero(lowest < highest)):
            places = [place[:2].tolist() for place in np.argwhere((self.places == clashes[0]) & ~np.isnan(entries))]
            raise InferenceError(
                f"known gives different values for the entries {places}, which are one number: at level 1 nobody "
                "is wrong, and at either level nobody is wrong about what is common knowledge or shared"
            )
        return lowest


@lru_cache(maxsize=256)
def tying(model: Model, level: int) -> Tying:
    players = np.arange(model.game.players)
    common, shared, projected = map(model.mask, ("common_knowledge", "shared_parameters", "projected_parameters"))
    size = common.shape[1]
    imagining, about, column = np.indices((len(players), len(players), size))
    about = np.select([shared[None], projected[None]], [0, imagining], about)
    is_agreed = np.broadcast_to(common | shared | projected, about.shape)
    holder = np.where((level == 1) | is_agreed, about, imagining)

    parameter = about * size + column
    _, first, places = np.unique(holder * common.size + parameter, return_index=True, return_inverse=True)
    places = places.reshape(holder.shape)
    own, traits = places[players, players], [trait.column for trait in model.traits]
    return Tying(
        places=places,
        parameter=parameter.ravel()[first],
        holder=holder.ravel()[first],
        is_belief=(holder != about).ravel()[first],
        is_style=(is_agreed & np.isin(column, traits)).ravel()[first],
        truth=own.ravel()[parameter.ravel()[first]],
        styles=own[:, traits],
    )


def prior_range(model: Model, first_state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(lower, upper) of the game's parameters, flattened."""
    lower, upper = model.bounds
    if model.prior_range is not None:
        least = 0.05 * (upper - lower)
        near_lower, near_upper = (
            model.parameter_layout.broadcast("prior_range", side, (model.game.players,))
            for side in model.prior_range(model.visible(first_state))
        )
        lower, upper = np.clip(near_lower, lower, upper - least), np.clip(near_upper, lower + least, upper)
    return lower.ravel(), upper.ravel()


class Marginals(NamedTuple):
    """Independent priors, each a normal cut off at its ends. An infinite scale is flat, and a scale of 0 is known."""

    lower: np.ndarray
    upper: np.ndarray
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, model: Model, level: int, known: np.ndarray | None, first_state: np.ndarray | None) -> "Marginals":
        """Of the unknowns. `known` is like `Tying.places`, but may lack the last of each player's numbers."""
        ties = tying(model, level)
        ends = model.bounds if first_state is None else prior_range(model, first_state)
        lower, upper, centre, scale = (array.ravel()[ties.parameter] for array in (*ends, *model.normal_prior))
        scale = np.where(scale > _AS_GOOD_AS_FLAT * (upper - lower), np.inf, scale)
        if known is not None:
            missing = ties.places.shape[2] - known.shape[2]
            values = ties.of_unknowns(np.pad(known, ((0, 0), (0, 0), (0, missing)), constant_values=np.nan))
            centre, scale = np.where(np.isnan(values), [centre, scale], [values, np.zeros(len(values))])
        return cls(lower, upper, centre, scale)

    @property
    def is_normal(self) -> np.ndarray:
        return np.isfinite(self.scale) & (self.scale > 0)

    def _of_cut_normals(self, function: str, *arguments: np.ndarray) -> Any:
        from scipy.stats import truncnorm  # It takes most of a second to load, and flat priors need none of it.

        lower, upper, centre, scale = (array[self.is_normal] for array in self)
        return getattr(truncnorm, function)(
            *arguments, (lower - centre) / scale, (upper - centre) / scale, centre, scale
        )

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """(mean, standard deviation)."""
        mean = np.where(self.scale == 0, self.centre, (self.lower + self.upper) / 2)
        variance = np.where(self.scale == 0, 0.0, FLAT_SPREAD * (self.upper - self.lower)) ** 2
        if self.is_normal.any():
            mean[self.is_normal], variance[self.is_normal] = self._of_cut_normals("stats")
        return mean, np.sqrt(variance)

    def quantiles(self, shares: np.ndarray | float) -> np.ndarray:
        shares = np.broadcast_to(shares, self.scale.shape)
        values = np.where(self.scale == 0, self.centre, self.lower + shares * (self.upper - self.lower))
        if self.is_normal.any():
            values[self.is_normal] = self._of_cut_normals("ppf", shares[self.is_normal])
        return values
