"""What a verdict rests on: the parameter whose error would most easily pass for the plainest mistake."""

import numpy as np

from ...planners.unknowns import Marginals
from ..estimate import Confound
from .context import CHANCE, Context
from .hypothesis import Hypothesis
from .prior import REACH

_FARTHEST = 10.0  # ranges of a parameter, beyond which a first-order answer means nothing
_NO_EFFECT = 1e-3  # of the belief's range, by which a parameter's whole range must move it


def confound_of(context: Context, hypothesis: Hypothesis) -> Confound | None:
    """To first order, about a level-2 hypothesis. Styles come before wishes, if any has an effect."""
    space, prior = context.space(hypothesis.family), context.priors[hypothesis.family]
    ties, (mean, covariance) = space.tying, hypothesis.latest.part(space.first)
    beliefs = np.concatenate(prior.beliefs_of)
    if not len(beliefs):
        return None
    mistakes = ties.mistakes(beliefs)
    gaps, variances = mistakes @ mean, np.sum(mistakes @ covariance * mistakes, axis=1)
    plainest = np.argmax(gaps**2 / variances)
    gap, slopes = gaps[plainest], mistakes[plainest] @ covariance / covariance.diagonal()

    effects = np.abs(slopes) * prior.span / prior.span[beliefs[plainest]] * ~ties.is_belief * (mistakes[plainest] == 0)
    effects[ties.rates] = 0.0
    if (constants := effects * ties.is_style).max() > _NO_EFFECT:
        effects = constants
    if effects.max() <= _NO_EFFECT:
        return None
    unknown = int(effects.argmax())
    spread = np.sqrt(max(variances[plainest] - slopes[unknown] ** 2 * covariance[unknown, unknown], 0.0))
    # Within one standard deviation a mistake is none, and out of reach it is plain.
    wanted = np.copysign([min(spread, abs(gap) / 2), max(REACH * spread, abs(gap) + spread)], gap)
    reach = _FARTHEST * prior.span[unknown]
    undoing, making = mean[unknown] + np.clip((wanted - gap) / slopes[unknown], -reach, reach)

    player, column = divmod(int(ties.parameter[unknown]), ties.places.shape[2])
    is_fixed = prior.is_known[unknown]
    numbers = np.array([prior.whole.mean[unknown] if is_fixed else mean[unknown], undoing, making])
    value, undone, made = space.model.value_of(player, column, numbers).tolist()
    return Confound(
        player=None if space.model.mask("shared_parameters")[0, column] else player,
        name=space.model.labels[column],
        value=value,
        undoing=undone,
        making=made,
        could_undo=_is_plausible(context, hypothesis, unknown, undoing),
        could_make=bool(is_fixed and ties.is_style[unknown] and prior.lower[unknown] <= making <= prior.upper[unknown]),
    )


def _is_plausible(context: Context, hypothesis: Hypothesis, unknown: int, value: float) -> bool:
    """By the controls if they measured it, and else by the model's prior. A value that was only fixed may be any."""
    space, prior, lasting = context.space(hypothesis.family), context.priors[hypothesis.family], context.request.lasting
    if prior.is_known[unknown]:
        return bool(space.tying.is_style[unknown] or prior.lower[unknown] <= value <= prior.upper[unknown])
    if not space.tying.is_style[unknown]:  # A wish is inferred along with the belief, and the evidence allows for that.
        return False
    if lasting is not None and unknown in space.tying.places_of(lasting.controlled):
        return bool(abs(value - prior.whole.mean[unknown]) < CHANCE * prior.whole.spread[unknown])
    lower, upper, centre, scale = (part[unknown] for part in Marginals.of(space.model, 2, None, None))
    return bool(lower <= value <= upper and abs(value - centre) < CHANCE * scale)
