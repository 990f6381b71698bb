"""The posterior observer: multiple-hypothesis tracking of what players want and believe.

It runs on `observers.state_space`, which is level-2 play linearised one replanning interval at a time.

    prior         the prior, as a mixture of Gaussians
    context       what all hypotheses share: models, priors, samples and process noise
    hypothesis    one component of the posterior: a chain of linearised, filtered intervals
    bank          the observer's state
    measurements  each sample's noise, and whether it is sound
    fit           Gauss-Newton steps, and the level of process noise
    jumps         sudden changes of mind, as shocks to the unknowns
    proposals     new hypotheses, as variations on old ones
    search        for exact players: which proposals to try at each sample
    tracking      for exact players: which hypotheses to refit, and which newcomers to keep
    nominal       for individual players: the fit along a nominal path
    reduction     prune, merge and forget
    evidence      how well each family of hypotheses explains the data
    mixture       means and intervals over all hypotheses
    confounds     the parameter that a verdict rests on
    report        the `Estimate`
    observer      the `Method`, which runs the steps above in order

A cost is -2 times a log probability, less constants that all hypotheses share. So a cost of 6 is odds of 20 to 1.
"""
