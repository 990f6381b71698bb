"""The environments: a pure JAX core, Gymnasium and PettingZoo shells around it, and the pygame view."""
