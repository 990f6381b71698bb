"""How well each family explains the data, with its unknowns integrated out. All logs are natural."""

from collections.abc import Sequence

import numpy as np

from .bank import Bank, best_of
from .context import Context, Family
from .hypothesis import Hypothesis

logsumexp = np.logaddexp.reduce  # SciPy's takes a hundred times as long on lists this short
_CHANCE, _BEYOND_CHANCE = 2.0, 4.0  # standard deviations of a misfit


def _misfit_spread(hypothesis: Hypothesis) -> float:
    return float(np.sqrt(2 / max(hypothesis.observed, 1)))


def temperature_for(best: Hypothesis) -> float:
    """Above 1 where the model fits worse than chance allows. Dividing costs by it weakens every claim."""
    return max(1.0, best.misfit - _CHANCE * _misfit_spread(best))


def explains(context: Context, hypothesis: Hypothesis) -> bool:
    """Whether its errors are no larger than noise, and its players keep near their plans."""
    settings, model = context.settings, context.models[hypothesis.family.drivers]
    tightest = min(np.min(each.control_noise) for each in context.models.values())
    straying = context.noise_scale(hypothesis.noise_level) * np.min(model.control_noise) / tightest
    unruly = straying >= context.noise_scale(settings.unruly_noise_level)
    return hypothesis.misfit < settings.greatest_misfit + _BEYOND_CHANCE * _misfit_spread(hypothesis) and not unruly


def _over_cells(context: Context, bank: Bank, members: Sequence[Hypothesis], temperature: float) -> float:
    """The bank cannot hold every combination of cells, but given the path the players' cells are independent.

    A cell without a hypothesis counts for nothing if the data refuted it. If it was not searched, or lost its place
    for want of room, it counts as the others do on average: not having looked is no evidence.
    """
    best = best_of(members)
    space = context.space(best.family)
    evidence = -best.cost / (2 * temperature)
    for player, beliefs in enumerate(space.tying.beliefs_of):
        if not len(beliefs):
            continue
        shares = {cell: 0.0 for family, holder, cell in bank.refuted if (family, holder) == (best.family, player)}
        for member in members:
            cell = member.label.cells[player]
            shares[cell] = max(shares.get(cell, 0.0), np.exp((best.cost - member.cost) / (2 * temperature)))
        # The best one's cost holds the prior weight of its own cell, which the mean replaces.
        evidence += np.log(np.mean(list(shares.values()))) + np.log(space.model.cells) / temperature
    return float(evidence)


def _nested(context: Context, hypothesis: Hypothesis, temperature: float) -> float:
    """Level 1's evidence by the Savage-Dickey ratio, if this level-2 hypothesis is near enough to tell."""
    space, prior = context.space(hypothesis.family), context.prior(hypothesis.family)
    unknowns, mistakes = hypothesis.latest.part(space.unknowns), space.tying.mistakes / prior.span
    gaps = mistakes @ unknowns.mean
    if hypothesis.label.changes or not len(gaps) or np.any(np.abs(gaps) > context.settings.nearly_right):
        return -np.inf
    covariance = temperature * mistakes @ unknowns.covariance @ mistakes.T
    log_density = -(gaps @ np.linalg.solve(covariance, gaps) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    # A Gaussian cell peaks above the flat prior that it stands for, and that peak is no evidence.
    before = mistakes @ prior.unknowns(hypothesis.label.cells).covariance @ mistakes.T
    peak = -np.linalg.slogdet(2 * np.pi * before)[1] / 2 - prior.cell_cost / 2
    return float(-hypothesis.cost / (2 * temperature) + log_density - max(peak, 0.0))


def log_evidence(context: Context, bank: Bank) -> dict[Family, float]:
    """Of each family in the bank, times the prior weight of its kind of drivers, less a shared constant."""
    temperature = temperature_for(best_of(bank.hypotheses))
    families = dict.fromkeys(hypothesis.family for hypothesis in bank.hypotheses)
    evidence = {
        family: _over_cells(context, bank, [each for each in bank.hypotheses if each.family == family], temperature)
        for family in families
    }
    # Level 1 has few hypotheses, and a fit of theirs that went astray must not count as evidence against it.
    for hypothesis in bank.hypotheses:
        if hypothesis.family.level == 2:
            below = hypothesis.family._replace(level=1)
            evidence[below] = max(evidence[below], _nested(context, hypothesis, temperature))
    return evidence


def log_bayes_factor(evidence: dict[Family, float]) -> float:
    """For level 2 against level 1, over the kinds of drivers that `evidence` has."""
    one, two = (logsumexp([value for family, value in evidence.items() if family.level == level]) for level in (1, 2))
    return float(two - one)
