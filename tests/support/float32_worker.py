"""Prints, for each feature in float32, what it found, the exact values and the errors allowed."""

import json

import devices
import jax
import jax.numpy as jnp
import numpy as np

import lsfjax as lsf
from lsfjax import molecules

n = np.arange(4)


def spring(k):
    return lsf.Schrodinger(lambda x: k * x * x, mass=0.5)


def judged(spectrum, exact):
    assert np.all(spectrum.converged)
    return spectrum.energies, exact, spectrum.errors


def judged_parts(spectrum, exact):
    """JSON has no complex numbers."""
    return [np.real(spectrum.energies), np.imag(spectrum.energies)], [np.real(exact), np.imag(exact)], spectrum.errors


def hydrogen(charge):
    return lsf.Schrodinger(lambda r: -charge / r, domain=(0, np.inf))


coulomb = lsf.solve(hydrogen(1.0), 4)
stiffness = np.linspace(1, 4, 512, dtype=np.float32)
r = np.linspace(0.5, 9, 120)
morse = molecules.Curve(r, 3e4 * (1 - np.exp(-2 * (r - 1.3))) ** 2, "angstrom,cm-1")
quantum = 4 * np.sqrt(3e4 * 16.8576292) * (n + 0.5)
results = {
    "pms": judged(lsf.solve(spring(1.0), 4, N=30), 2 * n + 1),
    "compiled": judged(jax.jit(lambda k: lsf.solve(spring(k), 4, N=30))(1.0), 2 * n + 1),
    "hydrogen": judged(coulomb, -0.5 / (n + 1) ** 2),
    "mesh": judged(jax.jit(lambda z: lsf.solve(hydrogen(z), 4, mesh=coulomb.mesh))(1.0), -0.5 / (n + 1) ** 2),
    "bound": judged(lsf.solve(lsf.Schrodinger(lambda x: -12 / jnp.cosh(x) ** 2, mass=0.5), "bound"), [-9, -4, -1]),
    "scan": judged(lsf.scan(spring, stiffness, 4), np.outer(np.sqrt(stiffness.astype(float)), 2 * n + 1)),
    "channels": judged(
        lsf.solve(lsf.Schrodinger(lambda x: jnp.array([[x * x, 0.3], [0.3, x * x]]), mass=0.5), 2), [0.7, 1.3]
    ),
    "axes": judged(lsf.solve(lsf.SchrodingerND(lambda x, y: x * x + y * y, dims=2, mass=0.5), 3), [2, 4, 4]),
    "field": judged(lsf.solve(devices.fock_darwin(), 3), devices.CASES["Fock-Darwin"].exact[:3]),
    "edges": judged(lsf.solve(devices.wire(), 2), devices.CASES["wire"].exact[:2]),
    "coordinates": judged(lsf.solve(devices.h2_plus(), 2), devices.CASES["H2+"].exact),
    "spin-orbit": judged(lsf.solve(devices.rashba_wire(), 6), devices.CASES["Rashba and Zeeman"].exact),
    "resonance": judged_parts(
        lsf.resonances(lsf.Schrodinger(lambda x: 10 / jnp.cosh(x) ** 2, mass=0.5), (5, 12), max_width=8, rtol=1e-3),
        [(9.75**0.5 - 0.5j) ** 2],
    ),
    "complex": judged_parts(lsf.solve(lsf.Schrodinger(lambda x: 1j * x * x, mass=0.5), 2), np.array([1, 3]) * 1j**0.5),
    "states": (coulomb.overlaps(coulomb), np.eye(4), 1e-4),
    "gradient": (jax.grad(lambda k: lsf.solve(spring(k), 1).energies[0])(1.0), 0.5, 1e-4),
    "bvp": (lsf.solve_bvp(2.0, (0, 1), d2=1)(0.5), -0.25, 1e-5),
    "optimize": (lsf.optimize_length(spring(1.0), 12, "energy").value, 1.0, 1e-4),
    "fit": (lsf.fit(spring, 3.0, [2.0, 6.0]).params, 4.0, 1e-3),
    "molecule": (molecules.levels(morse, 1.0).energies[:4], quantum - quantum**2 / 12e4, 0.1),
}
print(json.dumps({"dtype": coulomb.energies.dtype.name} | jax.tree.map(lambda a: np.asarray(a).tolist(), results)))
