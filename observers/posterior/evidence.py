"""How well each family explains the data, with its unknowns integrated out. All logs are natural."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ..filtering import kalman
from ..filtering.kalman import Gaussian
from .bank import Bank, best_of, leaders_of
from .context import Context, Family
from .hypothesis import Hypothesis
from .prior import Prior

logsumexp = np.logaddexp.reduce  # SciPy's takes a hundred times as long on lists this short
_CHANCE, _BEYOND_CHANCE = 2.0, 4.0  # standard deviations of a misfit
_GREATEST_MISFIT = 1.2  # beyond chance, of a hypothesis that explains the data
_UNRULY = 100.0  # times the model's control noise: players who stray so far have plans that explain nothing


def _misfit_spread(hypothesis: Hypothesis) -> float:
    return float(np.sqrt(2 / max(hypothesis.observed, 1)))


def temperature_for(best: Hypothesis) -> float:
    """Above 1 where the model fits worse than chance allows. Dividing costs by it weakens every claim."""
    return max(1.0, best.misfit - _CHANCE * _misfit_spread(best))


def explains(context: Context, hypothesis: Hypothesis) -> bool:
    """Whether its errors are no larger than noise, and its players keep near their plans."""
    model = context.request.kinds[hypothesis.family.kind]
    tightest = np.min(context.request.model.control_noise)
    straying = context.noise_scale(hypothesis.family, hypothesis.noise_level) * np.min(model.control_noise) / tightest
    return hypothesis.misfit < _GREATEST_MISFIT + _BEYOND_CHANCE * _misfit_spread(hypothesis) and straying < _UNRULY


def _over_cells(prior: Prior, members: Sequence[Hypothesis], temperature: float) -> float:
    """The bank cannot hold every combination of cells, but given the path the players' cells are independent."""
    least_cost = best_of(members).cost
    # The best one's cost holds the prior weight of its own cells, which the means below replace.
    evidence = (prior.cell_cost - least_cost) / (2 * temperature)
    for player in prior.believers:
        shares = np.zeros(prior.cells)
        for member in members:
            cell = member.label.cells[player]
            shares[cell] = max(shares[cell], np.exp((least_cost - member.cost) / (2 * temperature)))
        evidence += np.log(shares.mean())
    return float(evidence)


def _nested(context: Context, members: Sequence[Hypothesis], temperature: float) -> float:
    """Level 1's best evidence by the likelihood of those at level 2 that were linearised near enough to tell."""
    family = members[0].family
    space, prior, below = context.space(family), context.priors[family], family._replace(level=1)
    means = np.array([member.latest.mean[space.unknowns] for member in members])
    beliefs = np.concatenate(prior.beliefs_of)
    gaps = (means[:, beliefs] - means[:, space.tying.truth[beliefs]]) / prior.span[beliefs]
    are_near = np.all(np.abs(gaps) <= context.tuning.nearly_right, axis=1)
    near = [member for member in compress(members, are_near) if not member.label.changes]
    if not near or not space.is_constant.all():
        return -np.inf
    sources = np.empty(means.shape[1], int)
    sources[space.tying.places] = context.space(below).tying.places
    free = np.flatnonzero(~prior.is_known)
    before = prior.unknowns([member.label.cells for member in near]).part(free)
    after = Gaussian.stack(member.latest for member in near).part(space.unknowns.start + free)
    gains = kalman.log_evidence_ratio(before, after, context.priors[below].whole.part(sources[free]))
    costs = np.array([member.cost for member in near])
    return float(np.nanmax(2 * gains + prior.cell_cost - costs, initial=-np.inf)) / (2 * temperature)


def log_evidence(context: Context, bank: Bank) -> dict[Family, float]:
    """Of each family in the bank, times the prior weight of its kind of players, less a shared constant."""
    temperature = temperature_for(best_of(bank.hypotheses))
    families = {
        family: [each for each in bank.hypotheses if each.family == family] for family in leaders_of(bank.hypotheses)
    }
    evidence = {
        family: _over_cells(context.priors[family], members, temperature) for family, members in families.items()
    }
    # Level 1 has few hypotheses, and a fit of theirs that went astray must not count as evidence against it.
    for family, members in families.items():
        below = family._replace(level=1)
        if family.level == 2 and below in evidence:
            evidence[below] = max(evidence[below], _nested(context, members, temperature))
    return evidence


def log_bayes_factor(evidence: dict[Family, float]) -> float:
    """For level 2 against level 1, over the kinds of players that `evidence` has."""
    one, two = (logsumexp([value for family, value in evidence.items() if family.level == level]) for level in (1, 2))
    return float(two - one)
