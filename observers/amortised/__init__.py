"""The trained observer: a simulator goes in, and a small recurrent network comes out.

Read it in this order:

    spec         what a network is for: the shapes, the priors and the symmetries
    features     filters that turn noisy samples into the network's inputs
    layers       the weights, and the distributions that they give
    network      `init` and `update`
    observer     a network as a `Method`
    simulators   who is simulated; `datasets` runs the simulations, and `sensing` spoils them as a sensor would
    fitting      the loss and the optimiser
    validation   the limits of `explained`, and the calibration on fresh simulations
    storage      the file
"""
