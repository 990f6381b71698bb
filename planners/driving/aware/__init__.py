"""A driver that plans on a posterior over what the others want, and what they think it wants.

    responses   how another driver acts on a given mind
    minds       the posterior: a particle filter for each other driver
    manoeuvres  the driver's own candidate moves, and their returns under that posterior
    driver      the policy

It has a filter of its own, beside `Observer`'s, because a policy's observation holds exact velocities. Those show each
acceleration directly, and let a decision fit into one step's time.
"""
