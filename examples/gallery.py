"""Hydrogen, a double well, a quantum well with a mass step, and a fluxonium qubit."""

import jax.numpy as jnp
import numpy as np
from pictures import panels, save
from scipy import constants

import lsfjax as lsf

hydrogen = lsf.Schrodinger(lambda r: -1 / r, ell=1)
double_well = lsf.Schrodinger(lambda x: x**4 - 8 * x**2, mass=0.5)

# 10 nm of GaAs between AlGaAs barriers, in nm, eV and electron masses.
quantum_well = lsf.Schrodinger(
    lambda x: jnp.where(jnp.abs(x) < 5, 0.0, 0.3),
    mass=lambda x: jnp.where(jnp.abs(x) < 5, 0.067, 0.092),
    hbar=constants.hbar / np.sqrt(constants.m_e * constants.eV) / constants.nano,
    breakpoints=(-5, 5),
)

# H = 4 E_C n^2 + E_L phi^2 / 2 - E_J cos(phi - 2 pi flux), in GHz.
E_C, E_L, E_J, flux = 1.0, 0.5, 6.0, 0.45
fluxonium = lsf.Schrodinger(lambda phi: E_L * phi**2 / 2 - E_J * jnp.cos(phi - 2 * np.pi * flux), mass=1 / (8 * E_C))

gallery = [
    ("Hydrogen, ℓ = 1", hydrogen, 4, "r / bohr", "energy / hartree"),
    ("Double well", double_well, 8, "x", "energy"),
    ("Quantum well with a mass step", quantum_well, "bound", "x / nm", "energy / eV"),
    ("Fluxonium", fluxonium, 6, "phase", "energy / GHz"),
]
for ax, (title, problem, levels, xlabel, ylabel) in zip(panels(2, 2, height=3.4).flat, gallery, strict=True):
    spectrum = lsf.solve(problem, levels)
    print(f"{title}\n{spectrum}\n")
    spectrum.plot(ax).set(title=title, xlabel=xlabel, ylabel=ylabel)
save("gallery")
