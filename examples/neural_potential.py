"""Train a small neural network, with optax, to be the even potential that has a given spectrum."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from pictures import panels, save

import lsfjax as lsf


def hidden(x):
    return x**2 + 6 * jnp.exp(-2 * x**2)


def network(x, weights):
    """A harmonic well plus a learned correction. Levels fix an even potential, but not a general one."""
    layer = jnp.tanh(weights["in"] * x + weights["bias"]) + jnp.tanh(-weights["in"] * x + weights["bias"])
    return x**2 + weights["out"] @ layer


def levels(weights):
    return lsf.solve(lsf.Schrodinger(network, weights, mass=0.5), 12, N=56, L=7.5).energies


target = lsf.solve(lsf.Schrodinger(hidden, mass=0.5), 12).energies
rng = np.random.default_rng(0)
weights = {"in": rng.uniform(0.5, 2, 12), "bias": rng.normal(size=12), "out": np.zeros(12)}
optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 1500))


@jax.jit
def step(weights, state):
    loss, gradient = jax.value_and_grad(lambda weights: jnp.mean((levels(weights) - target) ** 2))(weights)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(weights, updates), state, loss


state, losses = optimizer.init(weights), []
for _ in range(1500):
    weights, state, loss = step(weights, state)
    losses.append(float(loss))
print(f"rms error of the levels: {losses[0] ** 0.5:.1e} before, {losses[-1] ** 0.5:.1e} after")

curves, training = panels(1, 2)
x = np.linspace(-4, 4, 400)
curves.plot(x, hidden(x), "k", label="hidden")
curves.plot(x, jax.vmap(network, (0, None))(x, weights), "--", color="C1", label="learned from 12 levels")
curves.set(xlabel="x", ylabel="V")
curves.legend()
training.semilogy(np.sqrt(losses))
training.set(xlabel="step", ylabel="rms error of the levels")
save("neural_potential")
