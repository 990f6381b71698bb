"""The numbers that tune the search and the fit. `benchmarks/ablation.py` measures what each heuristic is worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Costs are -2 log probability, so a cost of 6 is odds of 20 to 1. Durations are in the observer's windows."""

    # The prior
    exact_drivers_cost: float = 6.0  # against individual drivers, who get the benefit of the doubt
    noise_level_factor: float = 5.0  # between one level of process noise and the next
    noise_level_cost: float = 6.0  # for each level away from the model's own
    lowest_noise_level: int = -2  # only for models of rough recordings, which would learn little from clean ones
    highest_noise_level: int = 4
    late_start_cost: float = 3.0  # of a recording that begins between two replannings
    change_of_mind_cost: float = 14.0
    revision_cost: float = 1.0  # of a second guess at a change that is already paid for
    first_state_widening: float = 10.0  # so that the samples that gave the first state do not count twice
    style_drift: float = 0.15  # between episodes, in standard deviations of the scenario's prior

    # Samples
    warm_up: int = 6  # samples before the first estimate
    memory: int = 4  # windows that are refitted; older samples stay as an arrival cost
    noise_memory: int = 16  # windows from which the noise is estimated
    youth: int = 2  # windows in which noise estimates are revised, and the search is busiest
    outlier: float = 3.5  # standard deviations from the best fit
    step_blame: float = 0.5  # how much of a step in a track may be an error of the samples before it

    # The fit
    state_tolerance: float = 0.4  # of the first state's standard deviation: an interval that moves more is solved again
    unknown_tolerance: float = 0.035  # the same, of an unknown's prior range
    individual_tolerance: float = 1.5  # times both, for individual drivers, whose model is rough anyway
    vague_tolerance: float = 0.5  # or of its standard deviation, if that is more: a vague mean only wanders
    early_refit: float = 0.7  # tolerances; intervals that have moved this far are solved along with the rest
    tolerance_cost: float = 15.0  # for each such cost behind the best, a hypothesis gets one more tolerance
    greatest_tolerance: float = 3.0
    solves_per_sample: int = 50  # intervals, for each kind of drivers
    eager_refits: int = 3  # in a row, after which steps are halved: full ones can swing across a constraint's edge
    linearisation_error: float = 1.0  # the share of a tangent's measured error that counts as process noise
    switch_error: float = 0.15  # the same, where the equilibrium has switched
    unconfirmed_gain: float = 1.0  # the share of a refit's gain that counts only once the next confirms it
    plainly_worse: float = 3.0  # cost at which the data reject a switch of equilibrium
    shortest_step: float = 0.2  # of a Gauss-Newton step, which a rejected switch halves
    step_recovery: float = 1.5
    greatest_shortfall: float = 8.0  # the cost of stopping a step short
    held_cost: float = 2.0  # of an interval that keeps an old tangent, which could flatter it
    greatest_held_cost: float = 8.0
    forgotten_held_cost: float = 0.5
    bound_slack: float = 2.0  # standard deviations by which a mean may pass its bound at no cost
    offline_tolerance: float = 0.2
    offline_refits: int = 8

    # The search
    proposals: int = 2  # at each sample while young; later one at every other sample
    extra_proposals: int = 1  # at each sample at which the best fit is in doubt
    loose_proposals: int = 3  # times as many while that fit needs loose players
    end_shape: float = 0.25  # of the beta distribution of their beliefs; below 1 it favours the prior's ends
    own_drawn: float = 0.5  # the share of proposals that draw a player's own wishes
    others_drawn: float = 0.5  # the share of extra ones that draw the other players' beliefs
    give_up_cost: float = 60.0  # above the parent's over the same samples
    promising_cost: float = 30.0  # above its family's best: a newcomer within this is refitted
    newcomer_tolerance: float = 1.5
    newcomer_refits: int = 3
    known_cost: float = 4.0  # above the best: a cell with so good a hypothesis is not searched again
    edge_margin: float = 0.1  # of the prior's range, which guesses of a player's own wishes stay clear of
    vague_wish: float = 0.03  # of the prior's range: a standard deviation that leaves a fit in doubt
    poor_fit: float = 2.0  # standard deviations of the innovations' chi-square
    surprise: float = 3.0  # the same, from which changes of mind are proposed
    changes_kept: int = 4

    # Reduction
    hopeless_cost: float = 22.0  # above the best
    merge_distance: float = 1.5  # standard deviations, beyond one tolerance
    most_hypotheses: int = 12  # for each kind of drivers
    waiting_samples: int = 4  # between turns for exact drivers, while they are hopeless
    abandon_cost: float = 40.0  # above the best, at which exact drivers are given up for good

    # Conclusions
    tempering: float = 2.0  # costs are divided by this within a family: they rest on tangents and a partial search
    widening: float = 1.1  # of standard deviations, for the same reason
    widening_after_a_change: float = 2.5  # of beliefs'
    least_spread: float = 0.001  # of the bounds' range
    nearly_right: float = 0.25  # of the prior's range: beliefs this near the truth give level 1's evidence too
    greatest_misfit: float = 1.2  # beyond chance, of a hypothesis that explains the data
    unruly_noise_level: int = 3  # from which players stray too far for their plans to explain anything
    style_confusion: float = 0.5  # the share of a mistake's variance that style must explain to be confused with it
