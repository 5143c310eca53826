"""Known arrays with a batch axis give what a loop over the members gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lsfjax as lsf
from lsfjax._base.arrays import freeze, namespace
from lsfjax._base.members import over_members
from lsfjax._base.modes import standard_modes
from lsfjax._mesh import solve_on
from lsfjax._mesh.public import grid_of
from lsfjax._native import has_kernels
from lsfjax._problem.operator import Operator

pytestmark = pytest.mark.quick
ROW, PICKS = np.arange(4.0), np.array([2, 0])


def changed_in_place(a):
    a = a + 0
    a[0] = 7
    plain = np.zeros(4)
    plain[1:] = a[1, 0, 1:]
    return a, plain


def written_out(a):
    first, second = np.zeros(a.shape), np.zeros(a.shape)
    np.add(a, 1, out=first)
    np.copyto(second, a)
    return first, second


def factor_or_zero(a):
    try:
        return np.linalg.cholesky(a[0, :1, :1])
    except np.linalg.LinAlgError:
        return np.zeros((1, 1))


FUNCTIONS = {
    "broadcasting": lambda a: (a * ROW + a[0, 0, 0], np.where(a[0] > 0, a, ROW), np.clip(a[0, 0], -1, a), divmod(a, 2)),
    "products": lambda a: (a @ ROW, a[0, 0] @ a.mT, a[0, 0] @ ROW, ROW[:3] @ a, a[0] @ a.mT, np.ones((5, 1, 2, 3)) @ a),
    "reductions": lambda a: (a.sum(), a.max(axis=(0, 2)), a.argmin(), np.mean(a, 1), a.sum(keepdims=True), a.min(-1)),
    "along an axis": lambda a: (np.cumsum(a), np.sort(a, 0), np.diff(a, 2), np.diff(a, axis=1), np.repeat(a, 2, 1)),
    "accumulation": lambda a: (np.maximum.accumulate(a), np.add.reduce(a, axis=-1), np.add.outer(a[0, 0], ROW)),
    "joining": lambda a: (np.stack([a[0, 0], ROW], axis=1), np.concatenate([a, a], -1), np.split(a, [1], axis=2)),
    "shapes": lambda a: (a.T, a.reshape(-1, 2), np.moveaxis(a, 0, -1), np.expand_dims(a, (0, 2)), np.pad(a, (1, 2))),
    "spreading": lambda a: (np.broadcast_to(a[0, 0], (2, 4)), namespace(a).asarray([a[0, 0, 0], 1.0])),
    "known indices": lambda a: (a[..., None, 1], a[1, :, PICKS], a[..., PICKS], a[:, PICKS, PICKS], a[:, :, ROW > 1]),
    "own indices": lambda a: (
        a[a[:, 0, 0].argmax()],
        namespace(a).asarray(ROW)[a.argmax(axis=2)],
        a[:, a[0, 0].argmax() % 3],
    ),
    "no rule": lambda a: (np.linalg.eigvalsh(a @ a.mT), np.take_along_axis(a, np.argsort(a), axis=2), np.diag(a[0, 0])),
    "branches": lambda a: a + 1 if a[0, 0, 0] > 0 else a * int(3 * a[0, 0, 1]),
    "shapes that differ": lambda a: a[a > 0].sum(),
    "changes in place": changed_in_place,
    "writes to a plain array": written_out,
    "rare arguments": lambda a: (
        np.sum(a[0, 0, 0], axis=-1),
        np.diff(a, 1, -1, 0),
        np.clip(a[0, 0, 0], min=np.arange(5.0), max=None),
    ),
    "types that differ": lambda a: np.iscomplexobj(np.linalg.eigvals(a[0, :2, :2] - a[0, :2, :2].T / 2)),
    "an error that is caught": factor_or_zero,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_numpy_on_many_members(name):
    members = np.random.default_rng(0).normal(size=(5, 2, 3, 4))
    looped = jax.tree.map(lambda *rows: np.stack(rows), *map(FUNCTIONS[name], members))
    together = over_members(FUNCTIONS[name], members)
    for found, expected in zip(*map(jax.tree.leaves, (together, looped)), strict=True):
        assert_allclose(found, expected, rtol=1e-12, atol=1e-13, strict=True)


ON_ONE_AXIS = {
    "sines": lambda g: lsf.Schrodinger(lambda x: x * x + g * x**4),
    "elements": lambda g: lsf.Schrodinger(lambda r: -50 * g / (1 + jnp.exp(2 * r - 10)), domain=(0, np.inf), ell=1),
    "moving jumps": lambda g: lsf.Schrodinger(lambda x: jnp.where(abs(x) < g, -30.0, 0.0), breakpoints=[-g, g]),
}
FAMILIES = ON_ONE_AXIS | {
    "channels": lambda g: lsf.Schrodinger(lambda x: jnp.array([[x * x, g * x], [g * x, x * x + 1]])),
    "complex": lambda g: lsf.Schrodinger(lambda x: x * x * (1 + 0.1j * g)),
    "two axes": lambda g: lsf.SchrodingerND(lambda x, y: x * x + 1.7 * g * y * y, dims=2),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_solver_on_many_members(name):
    family, values, passes = FAMILIES[name], np.linspace(1, 1.02, 3), []
    mesh = lsf.solve(family(1.01), 3).mesh

    @standard_modes()
    def levels(operator):
        passes.append(operator)
        solution = solve_on(freeze(grid_of(mesh)).carried(operator), operator, range(3))
        return solution.energies[:3], solution.errors[:3]

    energies, errors = over_members(levels, freeze(jax.vmap(lambda g: Operator.of(family(g)))(values)))
    alone = [lsf.solve(family(g), 3, mesh=mesh, rtol=1e-6) for g in values]
    assert_allclose(energies, [one.energies for one in alone], rtol=1e-12)
    assert_allclose(errors, [one.errors for one in alone], rtol=0.1)
    assert len(passes) == 1 or name not in ON_ONE_AXIS or not has_kernels()
