"""The heuristics of the fit and the search. `benchmarks/ablation.py` switches each off, to measure its worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Costs are -2 log probability, so a cost of 6 is odds of 20 to 1."""

    # The fit for exact players
    vague_tolerance: float = 0.5  # of an unknown's standard deviation, by which it may move without a new solve
    eager_refits: int = 3  # in a row, after which steps are halved: full ones can swing across a constraint's edge
    linearisation_error: float = 1.0  # the share of a tangent's measured error that counts as process noise
    unconfirmed_gain: float = 1.0  # the share of a refit's gain that counts only once the next confirms it
    plainly_worse: float = 3.0  # cost at which the data reject a switch of equilibrium
    shortest_step: float = 0.2  # of a Gauss-Newton step, which a rejected switch halves
    held_cost: float = 2.0  # of an interval that keeps an old tangent, which could flatter it

    # The work on exact players at each sample, in solves of all that is remembered. The rest waits for the next.
    exact_work: float = 4.0  # with less, a stall's first seconds are more often given a wrong and narrow answer
    crowd_work: float = 2.5  # in place of that, where a sample takes seconds
    hard_interval: float = 4.0  # ordinary intervals that one counts as, if its solves did not converge

    # The search for exact players
    extra_proposals: float = 1.0  # at each sample at which the best fit is in doubt

    # The fit for individual players
    anchored_step: float = 0.5  # of a Gauss-Newton step; full ones swing across a switch of equilibrium
    effort: float = 6.0  # times a player's usual straying, for each unit of the controls that the anchor shows
    rough_widening: float = 1.6  # of standard deviations, as styles are not linearised at their own answer

    # Conclusions
    tempering: float = 1.5  # divides exact hypotheses' costs: one whose beliefs have an effect is the harder to fit
    widening_after_a_change: float = 2.5  # of beliefs' standard deviations
    nearly_right: float = 0.25  # of the prior's range: beliefs this near the truth give level 1's evidence too
