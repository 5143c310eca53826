"""Derivatives, batches, scans and fits with edges, masses, magnetic fields and curvilinear coordinates."""

import devices
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from devices import SIGMA_X, SIGMA_Y
from numpy.testing import assert_allclose
from reference import slope, slow_unless
from scipy import special

import lsfjax as lsf
from lsfjax import SchrodingerND

inf, pi, slow = np.inf, np.pi, pytest.mark.slow


def fock_darwin_levels(B):
    return np.array([1, 2, 3]) * jnp.sqrt(1 + B * B / 4) - np.array([0, 1, 2]) * B / 2


def rashba_dot(alpha):
    def potential(x, y):
        return (x * x + 2 * y * y) / 2 * np.eye(2) + 0.3 * np.diag([1, -1])

    return SchrodingerND(potential, dims=2, momentum_coupling=lambda x, y: (-alpha * SIGMA_Y, alpha * SIGMA_X))


FAMILIES = {
    "a field": lambda t: devices.fock_darwin(t, gauge=0.1),
    "a flux line": lambda t: devices.tan_inkson(t / 2),
    "a mass tensor": lambda t: devices.mass_tensor(t / 2),
    "a mass step": lambda t: SchrodingerND(
        lambda x, y: x * x + 2 * y * y + x * y, dims=2, mass=lambda x, y: jnp.where(x > t, 2 * t, 1.0)
    ),
    "the side of a wire": lambda t: devices.wire(15 * t),
    "the radius of a dot": lambda t: devices.cylindrical_dot(15 * t),
    "a hard wall": lambda t: devices.l_shape(t - 0.5),
    "a bond": lambda t: devices.h2_plus(3 * t),
    "a bond, with m = 1": lambda t: devices.h2_plus(3 * t, m=1),
    "two poles": lambda t: devices.two_protons(3 * t),
    "a shear": lambda t: SchrodingerND(
        lambda u, v: 0.0, domain=[(0, 1), (0, 2)], coordinates=lambda u, v: (u + t * v / 4, v)
    ),
    "an oblique lattice": lambda t: devices.triangular_lattice((t / 3, 0.1)),
    "a Robin end": lambda t: SchrodingerND(
        lambda x, y: x * y + y * y, domain=[(0, 2), (-inf, inf)], boundary=[lsf.Robin(t, 1.0), "dirichlet"]
    ),
    "spin-orbit coupling": rashba_dot,
}


@pytest.mark.parametrize("name", slow_unless([], FAMILIES))
def test_derivatives_against_differences(name):
    def outputs(t, rtol):
        spectrum = lsf.solve(FAMILIES[name](t), 2, rtol=rtol)
        return jnp.append(spectrum.energies, spectrum.matrix_elements(lambda x, y: jnp.cos(y) + x)[0, 0].real)

    def twice(t):
        return (found := outputs(t, 1e-7)), found

    (found, values), expected = jax.jacfwd(twice, has_aux=True)(0.6), slope(lambda t: outputs(t, 1e-8), 0.6, 0.02)
    assert_allclose(values, outputs(0.6, 1e-7), rtol=1e-5)
    assert_allclose(found, expected, rtol=3e-4, atol=1e-4 * abs(expected).max())


@pytest.mark.quick
def test_the_force_on_a_wall():
    found = jax.grad(lambda radius: lsf.solve(devices.disk(radius=radius), 1, rtol=1e-6).energies[0])(2.0)
    assert found == pytest.approx(-2 * special.jn_zeros(0, 1)[0] ** 2 / 8, rel=1e-6)


@slow
def test_a_susceptibility():
    found = jax.hessian(lambda B: lsf.solve(devices.fock_darwin(B, gauge=0), 3).energies)(1.0)
    assert_allclose(found, jax.hessian(fock_darwin_levels)(1.0), rtol=1e-6)


@slow
def test_a_level_is_smooth_and_differentiable_in_a_curved_edge():
    def radial(radius):
        return lsf.solve(devices.radial("polar", 0, radius), 1).energies[0]

    def level(radius, mesh=None):
        spectrum = lsf.solve(devices.round_wire(radius), 1, rtol=1e-3, mesh=mesh)
        return spectrum.energies[0], spectrum.mesh

    found, mesh = jax.grad(level, has_aux=True)(8.0)
    assert found == pytest.approx(float(slope(radial, 8.0, 0.01)), rel=1e-2)
    steps = np.diff([level(radius, mesh)[0] for radius in np.linspace(7.9, 8.1, 7)]) * 30
    assert_allclose(steps, found, rtol=0.03)


@slow
def test_an_edge_that_starts_to_tilt_is_flagged():
    def level(tilt):
        well = SchrodingerND(lambda x, y: jnp.where(x + tilt * y > 0.5, 9.0, 0.0) + x * x + (y - 1) ** 2, dims=2)
        return lsf.solve(well, 1, rtol=1e-4).energies[0]

    with pytest.warns(lsf.ConvergenceWarning, match="edge"):
        jax.grad(level)(0.0)


@slow
@pytest.mark.parametrize("name", ["a field", "the side of a wire", "a bond"])
def test_jit_and_vmap(name):
    def solve(t, mesh=None, rtol=1e-5):
        return lsf.solve(FAMILIES[name](t), 2, mesh=mesh, rtol=rtol)

    mesh, values = solve(0.6, rtol=1e-6).mesh, np.array([0.59, np.nan, 0.61])
    batch = jax.jit(jax.vmap(lambda t: solve(t, mesh)))(values)
    assert batch.converged.all(axis=1).tolist() == [True, False, True]
    assert_allclose(batch.energies[::2], [solve(t, rtol=1e-7).energies for t in values[::2]], rtol=1e-5)


@slow
def test_a_compiled_gradient_follows_an_edge():
    def level(a, mesh=None):
        spectrum = lsf.solve(devices.wire(a), 1, rtol=1e-5, mesh=mesh)
        return spectrum.energies[0], spectrum.mesh

    mesh = level(10.0)[1]
    found = jax.jit(jax.grad(lambda a: level(a, mesh)[0]))(10.5)
    assert found == pytest.approx(float(slope(lambda a: level(a)[0], 10.5, 0.2)), rel=1e-3)


@slow
def test_a_bad_mass_is_a_status_under_jit():
    def solve(step, mesh=None):
        well = SchrodingerND(lambda x, y: x * x + y * y, dims=2, mass=lambda x, y: 1 + step * jnp.tanh(x))
        return lsf.solve(well, 1, rtol=1e-4, mesh=mesh)

    mesh = solve(0.5).mesh
    assert jax.jit(lambda step: solve(step, mesh).status)(1.5) == lsf.Status.INVALID_INPUT


@slow
def test_a_scan_of_the_field(tmp_path):
    fields = np.linspace(0.9, 1.4, 24)
    result = lsf.scan(devices.fock_darwin, fields, 3, rtol=1e-8, checkpoint=tmp_path)
    assert result.converged.all()
    assert_allclose(result.energies, jax.vmap(fock_darwin_levels)(fields), rtol=1e-8)
    with pytest.raises(ValueError, match="checkpoint"):
        lsf.scan(lambda B: devices.fock_darwin(1.001 * B), fields, 3, rtol=1e-8, checkpoint=tmp_path)


@slow
def test_a_scan_of_a_shape():
    sides = np.linspace(8, 12, 12)
    result = lsf.scan(devices.wire, sides, 2, rtol=1e-5)
    assert result.converged.all()
    assert_allclose(
        result.energies[::11], [lsf.solve(devices.wire(a), 2, rtol=1e-7).energies for a in sides[::11]], 2e-5
    )


@slow
@pytest.mark.parametrize("name", ["a field", "the side of a wire", "a bond"])
def test_fits(name):
    result = lsf.fit(FAMILIES[name], 0.52, lsf.solve(FAMILIES[name](0.6), 3, rtol=1e-8).energies, rtol=1e-6)
    assert result.converged and result.params == pytest.approx(0.6, rel=1e-4)


@slow
@pytest.mark.parametrize("family", [devices.fock_darwin, devices.round_wire, devices.h2_plus, devices.l_shape])
def test_export_for_cuda(family):
    start = {devices.round_wire: 8.0, devices.l_shape: 0.1}.get(family, 1.0)
    mesh = lsf.solve(family(start), 2, rtol=1e-2).mesh

    def outputs(t):
        spectrum = lsf.solve(family(t), 2, mesh=mesh)
        return spectrum.energies.sum() + abs(spectrum.wavefunctions(1.1, 0.2)).sum(), spectrum.errors

    text = jax.export.export(jax.jit(jax.value_and_grad(outputs, has_aux=True)), platforms=["cuda"])(
        start
    ).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("@lapack", "_callback", "lsfjax_kernels"))
