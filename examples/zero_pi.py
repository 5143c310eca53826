"""The 0-pi qubit: its levels against flux, and their slopes, which set how fast flux noise dephases it."""

import jax
import jax.numpy as jnp
import numpy as np
from pictures import panels, save

import lsfjax as lsf

E_J, E_L, E_CJ, E_CS, OFFSET_CHARGE = 10.0, 0.04, 20.0, 1 / 25.05, 0.1  # in GHz; the defaults of scqubits


def zero_pi(flux):
    """phi is open, and theta is periodic up to the offset charge (Dempster et al., Phys. Rev. B 90, 094518)."""
    return lsf.SchrodingerND(
        lambda phi, theta: 2 * E_J * (1 - jnp.cos(theta) * jnp.cos(phi - np.pi * flux)) + E_L * phi**2,
        domain=[(-np.inf, np.inf), (-np.pi, np.pi)],
        mass=(1 / (4 * E_CJ), 1 / (4 * E_CS)),
        boundary=["dirichlet", lsf.Bloch(OFFSET_CHARGE)],
    )


def energies(flux):
    return lsf.solve(zero_pi(flux), 4, rtol=1e-6).energies


fluxes, bias = np.linspace(0, 1, 21), 0.23
levels = lsf.scan(zero_pi, fluxes, 4, rtol=1e-6).energies
at_bias, slopes = jax.jvp(energies, (bias,), (1.0,))
print(f"At flux {bias} the qubit's frequency is {1e3 * (at_bias[1] - at_bias[0]):.2f} MHz,", end=" ")
print(f"and it changes by {1e3 * (slopes[1] - slopes[0]):.1f} MHz a flux quantum.")

steps = np.array([-0.15, 0.15])
for ax, pair in zip(panels(1, 2), (slice(0, 2), slice(2, 4)), strict=True):
    ax.plot(fluxes, levels[:, pair])
    ax.plot(bias + steps, at_bias[pair] + np.outer(steps, slopes[pair]), "k:")
    ax.set(xlabel="flux / flux quantum", ylabel="energy / GHz", title="A doublet, with tangents by autodiff")
save("zero_pi")

lsf.solve(zero_pi(bias), 4, rtol=1e-6).plot()
save("zero_pi_states")
