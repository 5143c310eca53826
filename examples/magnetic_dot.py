"""An elliptic GaAs quantum dot: its levels against the magnetic field, and their magnetic moments by autodiff."""

import jax
import numpy as np
from pictures import panels, save

import lsfjax as lsf

# The units are meV, nm, electron masses and tesla.
HBAR, MASS = 76.1996**0.5, 0.067
CHARGE = HBAR / 658.212  # e is hbar / (658.212 T nm^2)
CONFINEMENT = np.array([3.0, 4.0])  # hbar omega along x and y


def dot(B):
    kx, ky = MASS * (CONFINEMENT / HBAR) ** 2
    return lsf.SchrodingerND(
        lambda x, y: (kx * x * x + ky * y * y) / 2,
        dims=2,
        mass=MASS,
        hbar=HBAR,
        vector_potential=lambda x, y: (CHARGE * B * y / 2, -CHARGE * B * x / 2),
    )


def energies(B):
    return lsf.solve(dot(B), 8, rtol=1e-6).energies


fields, chosen = np.linspace(0, 5, 51), 2.0
levels = lsf.scan(dot, fields, 8, rtol=1e-5).energies
at_chosen, slopes = jax.jvp(energies, (chosen,), (1.0,))
print(f"At {chosen} T the ground state lies at {at_chosen[0]:.4f} meV, with a moment of {-slopes[0]:.4f} meV/T.")

ax, steps = panels(), np.array([-0.4, 0.4])
ax.plot(fields, levels, color="C0")
ax.plot(chosen + steps, at_chosen + np.outer(steps, slopes), "k:")
ax.plot(fields, HBAR * CHARGE * fields / MASS / 2, "--", color="C1", label="the lowest Landau level")
ax.set(xlabel="B / T", ylabel="energy / meV", title="Eight levels, with tangents by autodiff")
ax.legend(loc="lower right")
save("magnetic_dot")
