"""The posterior observer: multiple-hypothesis tracking of what players want and believe.

    state_space  level-2 play as a state-space model, linearised one replanning interval at a time
    kalman       the filter and the smoother, which know nothing of games
    samples      the recent observations, and which of them are faulty
    prior        the prior, as a mixture of Gaussians
    hypothesis   one component of the posterior: a chain of linearised, filtered intervals
    context      what all hypotheses share: models, priors, samples and settings
    bank         the observer's state
    fit          Gauss-Newton steps, which keep a hypothesis linearised near its own answer
    proposals    new hypotheses, as variations on old ones
    search       which proposals to try at each sample
    reduction    prune, merge and forget
    evidence     how well each family of hypotheses explains the data
    mixture      means and intervals over all hypotheses
    report       the `Estimate`
    observer     `init` and `update`, which run the steps above in order
    settings     every tuning number

A cost is -2 times a log probability, less constants that all hypotheses share.
"""
