"""The two lowest curves of H2+, with the forces on its nuclei as derivatives through the map of the coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
from pictures import panels, save

import lsfjax as lsf


def ion(R):
    """Prolate spheroidal coordinates put the nuclei at the corners of the domain. The units are atomic ones."""
    return lsf.SchrodingerND(
        lambda xi, eta: 1 / R - 2 / (R * (xi + eta)) - 2 / (R * (xi - eta)),
        domain=[(1, np.inf), (-1, 1)],
        coordinates=lambda xi, eta: (R / 2 * jnp.sqrt((xi**2 - 1) * (1 - eta**2)), R / 2 * xi * eta),
        m=0,
    )


def curves(R):
    return lsf.solve(ion(R), 2, rtol=1e-7).energies


distances = np.linspace(0.8, 8, 37)
energies = lsf.scan(ion, distances, 2, rtol=1e-6).energies
marked = np.array([1.2, 2.0, 3.0, 4.5, 6.5])
at_marks, slopes = np.moveaxis([jax.jvp(curves, (R,), (1.0,)) for R in marked], 1, 0)
print(f"At R = 2 the energy is {at_marks[1, 0]:.7f} hartree, and the force is {-slopes[1, 0]:.6f} hartree/bohr.")

ax, *maps = panels(1, 3, width=4.0)
steps = np.array([-0.4, 0.4])
ax.plot(distances, energies, label=[r"$1s\sigma_g$", r"$2p\sigma_u$"])
for R, energy, slope in zip(marked, at_marks, slopes, strict=True):
    ax.plot(R + steps, energy + np.outer(steps, slope), "k:")
ax.set(xlabel="R / bohr", ylabel="energy / hartree", ylim=(-0.65, -0.1), title="Curves, with tangents by autodiff")
ax.legend()
for panel in lsf.solve(ion(2.0), 2, rtol=1e-6).plot(maps):
    panel.set(xlabel="distance from the axis / bohr", ylabel="z / bohr")
save("hydrogen_ion")
