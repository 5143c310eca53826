"""Devices and atoms whose levels are known: edges, masses, magnetic fields and curvilinear coordinates."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import lsfjax as lsf
from lsfjax import Schrodinger, SchrodingerND

KNOWN = json.loads((Path(__file__).parents[1] / "data" / "operators.json").read_text())["problems"]
inf, pi = np.inf, np.pi
HBAR = (2 * 0.0380998) ** 0.5  # for eV, nm and electron masses
SIGMA_X, SIGMA_Y, SIGMA_Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
SMOOTH, SINGULAR, REENTRANT, CURVED = 1e-9, 1e-8, 1e-6, 1e-4


class Case(NamedTuple):
    problem: Callable
    exact: np.ndarray
    digits: int
    accuracy: float  # that an untuned solve must reach
    rows: tuple | None = None  # the indices of the known levels, if they are not the lowest


def known(name, *keys):
    return np.array([float(value) for key in keys for value in np.ravel(KNOWN[name]["values"][key])])


def case(problem, name, *keys, accuracy=SMOOTH, count=None, rows=None):
    """A key that is given twice stands for levels that are double."""
    return Case(problem, np.sort(known(name, *keys))[:count], min(KNOWN[name]["digits"], 14), accuracy, rows)


def gallium_arsenide(is_inside):
    """The potential and the mass of GaAs in AlGaAs."""
    return {
        "potential": lambda *x: jnp.where(is_inside(*x), 0.0, 0.3),
        "mass": lambda *x: jnp.where(is_inside(*x), 0.067, 0.092),
        "hbar": HBAR,
    }


def wire(a=10.0, b=6.0):
    return SchrodingerND(dims=2, **gallium_arsenide(lambda x, y: (abs(x) < a) & (abs(y) < b)))


def round_wire(radius=8.0):
    return SchrodingerND(dims=2, **gallium_arsenide(lambda x, y: x * x + y * y < radius**2))


def fock_darwin(B=1.0, gauge=0.5):
    """The gauge is Landau's at 0, and symmetric at 1/2."""
    return SchrodingerND(
        lambda x, y: (x * x + y * y) / 2, dims=2, vector_potential=lambda x, y: (B * gauge * y, B * (gauge - 1) * x)
    )


def hydrogen(gamma, m=0, coordinates="cylindrical"):
    if coordinates == "spherical":
        potential, field = lambda r, theta: -1 / r, lambda r, theta: (0, 0, -gamma * r * jnp.sin(theta) / 2)
    else:
        potential, field = lambda r, z: -1 / jnp.hypot(r, z), lambda r, z: (0, 0, -gamma * r / 2)
    return SchrodingerND(potential, dims=2, coordinates=coordinates, m=m, vector_potential=field)


def in_a_field(gamma, state, m, coordinates, row=0):
    exact = gamma / 2 - known("hydrogen_in_magnetic_field", f"binding gamma={gamma} {state}")
    return Case(lambda: hydrogen(gamma, m, coordinates), exact, 11, SINGULAR, (row,))


def h2_plus(R=2.0, m=0):
    """In prolate spheroidal coordinates."""
    return SchrodingerND(
        lambda xi, eta: -4 * xi / (R * (xi * xi - eta * eta)),
        domain=[(1, inf), (-1, 1)],
        coordinates=lambda xi, eta: (R / 2 * jnp.sqrt((xi * xi - 1) * (1 - eta * eta)), R / 2 * xi * eta),
        m=m,
    )


def two_protons(R=2.0):
    def potential(r, z):
        return -1 / jnp.hypot(r, z - R / 2) - 1 / jnp.hypot(r, z + R / 2)

    return SchrodingerND(potential, dims=2, coordinates="cylindrical")


def disk(boundary="dirichlet", radius=1.0):
    domain = [(0, radius), (0, 2 * pi)]
    return SchrodingerND(lambda r, phi: 0.0, domain=domain, coordinates="polar", mass=0.5, boundary=boundary)


def on_a_sphere(theta, phi):
    return jnp.sin(theta) * jnp.cos(phi), jnp.sin(theta) * jnp.sin(phi), jnp.cos(theta)


def rotor(along_x=6.0):
    return SchrodingerND(
        lambda theta, phi: -along_x * jnp.sin(theta) * jnp.cos(phi) - 8 * jnp.cos(theta),
        domain=[(0, pi), (0, 2 * pi)],
        boundary=["dirichlet", "periodic"],
        coordinates=on_a_sphere,
        mass=0.5,
    )


def triangular_lattice(k=(0.2, 0.1)):
    angles = np.radians([0, 120, 240])
    G = 4 * pi / (3.75 * 3**0.5) * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    cell = 2 * pi * np.linalg.inv(G[:2])

    def position(u, v):
        return cell @ jnp.stack([u, v])

    return SchrodingerND(
        lambda u, v: -18 * jnp.cos(G @ position(u, v) + np.radians(128)).sum(),
        domain=[(0, 1), (0, 1)],
        boundary=[lsf.Bloch(one) for one in jnp.asarray(k) @ cell],
        coordinates=position,
        mass=0.43 / (2 * 38.0998212),
    )


def l_shape(corner=0.0):
    return SchrodingerND(lambda x, y: jnp.where((x > corner) & (y > 0), inf, 0.0), domain=[(-1, 1)] * 2, mass=0.5)


def soft_coulomb():
    return SchrodingerND(lambda x, y: -((1 + x * x + y * y) ** -0.5), dims=2)


def soft_coulomb_levels():
    radial = [Schrodinger(lambda r: -((1 + r * r) ** -0.5), ell=abs(m) - 0.5) for m in range(-3, 4)]
    return np.sort(np.concatenate([lsf.solve(one, 4, rtol=1e-12).energies for one in radial]))[:10]


def rashba_wire(k=1.0, zeeman=0.25, strength=0.5):
    return Schrodinger(
        lambda y: (k * k + y * y) / 2 * np.eye(2) - strength * k * SIGMA_Y + zeeman * SIGMA_Z,
        momentum_coupling=lambda y: strength * SIGMA_X,
    )


def two_masses(heavy=3.0):
    return Schrodinger(lambda x: jnp.array([[x * x / 2, 0.5], [0.5, (x - 1) ** 2 + 0.25]]), mass=(1.0, heavy))


def mass_tensor(mixed=0.4):
    mass = jnp.array([[0.8, -mixed], [-mixed, 1]]) / (0.8 - mixed**2)
    return SchrodingerND(lambda x, y: (x * x + 2 * y * y) / 2, dims=2, mass=mass)


def fluxoniums():
    return SchrodingerND(
        lambda x, y: 4 * jnp.cos(x) + 0.275 * x * x + 5 * jnp.cos(y) + 0.25 * y * y,
        dims=2,
        mass=np.array([[1.2, -0.2], [-0.2, 1 / 1.5 + 0.2]]) / 8,
    )


def ring(flux=0.3):
    return Schrodinger(jnp.cos, domain=(0, 2 * pi), boundary="periodic", vector_potential=lambda phi: -flux)


def tan_inkson(flux=0.3):
    return SchrodingerND(
        lambda r, phi: 8 / r**2 + r * r / 2,
        dims=2,
        coordinates="polar",
        vector_potential=lambda r, phi: (0, -r / 2 - flux / r),
    )


def cylindrical_dot(radius=10.0):
    return SchrodingerND(
        dims=2, coordinates="cylindrical", **gallium_arsenide(lambda r, z: (r < radius) & (abs(z) < 5))
    )


def hard_cylinder():
    return SchrodingerND(lambda r, z: 0.0, domain=[(0, 10), (-5, 5)], coordinates="cylindrical", mass=0.067, hbar=HBAR)


def radial(coordinates, ell, radius=8.0):
    return Schrodinger(coordinates=coordinates, ell=ell, **gallium_arsenide(lambda r: r < radius))


def fibre(coordinates=None):
    def potential(x, y):
        return jnp.where((x if coordinates else jnp.hypot(x, y)) < 1, 0.0, 36.0)

    return SchrodingerND(potential, dims=2, mass=0.5, coordinates=coordinates)


def both_signs(pattern, most):
    return [pattern.format(abs(m)) for m in range(-most, most + 1)]


ROUND, ROTOR, RECTANGLE = "round_wire_and_dot_with_mass_step", "rigid_rotor_in_field", "rectangular_wire_with_mass_step"
CASES = {
    "Fock-Darwin": case(fock_darwin, "fock_darwin", "energies"),
    "Fock-Darwin, Landau's gauge": case(lambda: fock_darwin(gauge=0), "fock_darwin", "energies"),
    "ring with flux": case(ring, "ring_with_flux", "energies 1-D"),
    "Tan-Inkson": case(tan_inkson, "ring_with_flux", "energies 2-D"),
    **{
        f"hydrogen, {state} at {gamma}, {kind}": in_a_field(gamma, state, m, kind, row)
        for kind in ("cylindrical", "spherical")
        for gamma, state, m, row in [
            (0.1, "1s0", 0, 0),
            (1, "1s0", 0, 0),
            (10, "1s0", 0, 0),
            (1, "2p-1", -1, 0),
            (1, "2p0", 0, 1),
        ]
    },
    "disk": case(disk, "disk", "dirichlet"),
    "free disk": case(lambda: disk("neumann"), "disk", "neumann"),
    "rotor": case(rotor, ROTOR, *both_signs("energies |m|={}", 2), count=9),
    "H2+": case(h2_plus, "h2plus", "1s sigma_g", "2p sigma_u"),
    "H2+, pi": case(lambda: h2_plus(m=1), "h2plus", "2p pi_u"),
    "H2+, cylindrical": case(two_protons, "h2plus", "1s sigma_g", "2p sigma_u", accuracy=SINGULAR),
    "cylindrical dot": case(cylindrical_dot, "cylindrical_quantum_dot", "m=0 even z", "m=0 odd z", accuracy=SINGULAR),
    "hard cylinder": case(hard_cylinder, "cylindrical_quantum_dot", "hard wall, m=0 even z", rows=(0, 1)),
    "triangular lattice": case(triangular_lattice, "triangular_lattice", "energies"),
    "fibre, polar": case(lambda: fibre("polar"), "finite_circular_well", *both_signs("energies |m|={}", 3)),
    "fibre": case(fibre, "finite_circular_well", *both_signs("energies |m|={}", 3), accuracy=CURVED),
    "round wire": case(round_wire, ROUND, *both_signs("energies wire |m|={}", 2), accuracy=CURVED, count=6),
    **{f"round wire, m = {m}": case(lambda m=m: radial("polar", m), ROUND, f"energies wire |m|={m}") for m in range(3)},
    **{f"round dot, l = {l}": case(lambda l=l: radial("spherical", l), ROUND, f"energies dot l={l}") for l in range(2)},
    "wire": case(wire, RECTANGLE, *KNOWN[RECTANGLE]["values"], accuracy=SINGULAR),
    "L shape": case(l_shape, "l_shaped_membrane", "eigenvalues", accuracy=REENTRANT),
    "Rashba at rest": case(lambda: rashba_wire(0, 0), "rashba_wire", "energies k=0 Z=0"),
    "Rashba": case(lambda: rashba_wire(1, 0), "rashba_wire", "energies k=1 Z=0"),
    "Rashba and Zeeman": case(rashba_wire, "rashba_wire", "energies k=1 Z=0.25"),
    "two masses": case(two_masses, "channel_dependent_mass", "energies"),
    "mass tensor": case(mass_tensor, "mass_tensor", "energies"),
    "fluxoniums": case(fluxoniums, "coupled_fluxoniums", "energies"),
}
