import jax
import level2

seen = level2.simulate("misread", steps=60).observations
print(level2.infer(seen, method="amortised").summary())

network = level2.Network.load()  # or a path
state, found = jax.lax.scan(network.update, network.init(), seen)  # pure; every step costs the same
print(found.estimate[-1], found.interval[-1], found.log_bayes_factor[-1], found.explained[-1])
