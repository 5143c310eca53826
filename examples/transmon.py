"""A transmon's charge dispersion. The offset charge is the Bloch wavenumber of the phase across the junction."""

import jax.numpy as jnp
import numpy as np
from pictures import panels, save

import lsfjax as lsf


def transmon(settings):
    """4 E_C (n - n_g)^2 - E_J cos(phase), in units of E_C."""
    E_J, n_g = settings
    return lsf.Schrodinger(
        lambda phase: -E_J * jnp.cos(phase), mass=1 / 8, domain=(-np.pi, np.pi), boundary=lsf.Bloch(n_g)
    )


ratios, charges = np.arange(1.0, 61), np.linspace(-1, 1, 81)
grid = [axis.ravel() for axis in np.meshgrid(ratios, charges, indexing="ij")]
levels = lsf.scan(transmon, grid, 3).energies.reshape(len(ratios), len(charges), 3)
dispersion = np.ptp(levels, axis=1)

# For a large E_J / E_C (Koch et al., Phys. Rev. A 76, 042319).
m = np.arange(3)
limit = 2.0 ** (4 * m + 5) / [1, 1, 2] * np.sqrt(2 / np.pi) * (ratios[:, None] / 2) ** (m / 2 + 0.75)
limit *= np.exp(-np.sqrt(8 * ratios[:, None]))
print(f"At E_J / E_C = 50 the ground state moves by {dispersion[49, 0]:.3e} E_C. The limit gives {limit[49, 0]:.3e}.")

against_charge, against_ratio = panels(1, 2)
against_charge.plot(charges, levels[4])
against_charge.set(xlabel="offset charge", ylabel="energy / E_C", title="Levels at E_J / E_C = 5")
for level in m:
    (line,) = against_ratio.semilogy(ratios, dispersion[:, level], label=f"level {level}")
    against_ratio.semilogy(ratios, limit[:, level], ":", color=line.get_color())
against_ratio.set(xlabel="E_J / E_C", ylabel="charge dispersion / E_C", title="Dispersion, and its limit (dotted)")
against_ratio.legend()
save("transmon")
