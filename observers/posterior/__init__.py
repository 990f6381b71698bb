"""The posterior observer: multiple-hypothesis tracking of what players want and believe.

It runs on `observers.state_space`, which is level-2 play linearised one replanning interval at a time.

    prior        the prior, as a mixture of Gaussians
    context      what all hypotheses share: models, priors, samples and tuning
    hypothesis   one component of the posterior: a chain of linearised, filtered intervals
    bank         the observer's state
    intake       each sample's noise, and whether it is sound
    fit          Gauss-Newton steps, which keep a hypothesis linearised near its own answer
    proposals    new hypotheses, as variations on old ones
    changes      those in which a player changes its mind
    search       for exact players: which proposals to try at each sample
    tracking     for exact players: which hypotheses to refit, and which newcomers to keep
    anchor       for individual players: the fit, and the few hypotheses that it needs
    reduction    prune, merge and forget
    evidence     how well each family of hypotheses explains the data
    mixture      means and intervals over all hypotheses
    confounds    the parameter that a verdict rests on
    report       the `Estimate`
    observer     the `Method`, which runs the steps above in order
    tuning       the heuristics that the ablation measures

A cost is -2 times a log probability, less constants that all hypotheses share.
"""
