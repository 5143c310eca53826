"""A level in a field tunnels out. Its lifetime falls by some thirty decades as the field grows."""

import jax
import jax.numpy as jnp
import numpy as np
from pictures import panels, save

import lsfjax as lsf


def tilted(field):
    return lsf.Schrodinger(lambda x: -1 / jnp.cosh(x) ** 2 - field * x)


def ground_state(field):
    return lsf.resonances(tilted(field), (-0.7, -0.4), max_width=0.1)


fields = np.geomspace(0.01, 0.25, 16)
spectra = [ground_state(field) for field in fields]
lifetimes = np.array([1 / spectrum.widths[0] for spectrum in spectra])
print(f"At a field of {fields[0]} the lifetime is {lifetimes[0]:.3e}, and at {fields[-1]} it is {lifetimes[-1]:.1f}.")

# Tunneling makes the logarithm of the lifetime about 2 / (3 field).
exponent = jax.grad(lambda inverse: -jnp.log(ground_state(1 / inverse).widths[0]))(100.0)
print(f"Its logarithm grows by {exponent:.4f} for each unit of 1 / field.")

state, against_field = panels(1, 2)
spectra[-3].plot(state)
state.set(title=f"At a field of {fields[-3]:.2f}")
against_field.semilogy(1 / fields, lifetimes, "o-")
against_field.set(xlabel="1 / field", ylabel="lifetime", title="Widths far below the level's rounding")
save("stark")
