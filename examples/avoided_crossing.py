"""Two electronic curves that cross, and the vibrational levels that their coupling keeps apart."""

import jax.numpy as jnp
import numpy as np
from pictures import panels, save

import lsfjax as lsf


def morse(r, depth, r_e):
    return depth * (1 - jnp.exp(r_e - r)) ** 2


def molecule(offset, coupling=0.15):
    def potential(r):
        return jnp.array([[morse(r, 12, 2.0), coupling], [coupling, offset + morse(r, 8, 2.6)]])

    return lsf.Schrodinger(potential, mass=20.0, domain=(0, np.inf))


offsets = np.linspace(0.4, 2.2, 46)
spectra = [lsf.solve(molecule(offset), 6) for offset in offsets]
energies, shares = np.array([s.energies for s in spectra]), np.array([s.weights[:, 1] for s in spectra])
gaps = energies[:, 2] - energies[:, 1]
print(f"Levels 1 and 2 come no closer than {gaps.min():.3f}, at an offset of {offsets[gaps.argmin()]:.2f}.")

states, diagram = panels(1, 2)
spectra[gaps.argmin()].plot(states)
states.set(xlabel="r", title="At the closest approach")
dots = diagram.scatter(np.repeat(offsets, 6), energies, c=shares, s=10, cmap="coolwarm", vmin=0, vmax=1)
diagram.figure.colorbar(dots, label="share of the upper curve")
diagram.set(xlabel="offset of the upper curve", ylabel="energy", title="Levels trade their character")
save("avoided_crossing")
