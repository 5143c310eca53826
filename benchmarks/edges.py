"""Edges, steps in the mass and long tails on several axes. A quantum wire is timed beside scikit-fem."""

import itertools
import json
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import skfem
from common import in_fresh_process, once, peak_megabytes, race, table
from scipy.sparse.linalg import eigsh
from skfem.helpers import dot, grad

import lsfjax as lsf

TESTS = Path(__file__).parents[1] / "tests"
sys.path.insert(0, str(TESTS / "support"))
import devices  # noqa: E402

TOLERANCE, HALVES = 1e-6, (10.0, 6.0)
WIRE = devices.CASES["wire"].exact
ELEMENTS = {f"quadrilaterals of order {order}": lambda order=order: skfem.ElementQuadP(order) for order in range(3, 9)}
ELEMENTS |= {f"triangles of order {order}": getattr(skfem, f"ElementTriP{order}") for order in (3, 4)}


def relative_error(energies, exact):
    return float(np.max(np.abs(energies / exact - 1)))


def graded(half, layers, pieces):
    """Edges that close in on the wire's side, and grow into the barrier until the states have died out."""
    near = 0.2 ** np.arange(1, layers + 1) * 3
    coarse = np.concatenate([[0, half - 3], half - near, [half], half + near[::-1], half + np.array([3, 7, 14])])
    edges = np.interp(np.linspace(0, len(coarse) - 1, pieces * (len(coarse) - 1) + 1), np.arange(len(coarse)), coarse)
    return np.concatenate([-edges[:0:-1], edges])


@skfem.BilinearForm
def hamiltonian(u, v, w):
    inside = (abs(w.x[0]) < HALVES[0]) & (abs(w.x[1]) < HALVES[1])
    return devices.HBAR**2 / 2 / np.where(inside, 0.067, 0.092) * dot(grad(u), grad(v)) + 0.3 * ~inside * u * v


def by_scikit_fem(element, layers, pieces):
    kind = skfem.MeshQuad if "quad" in element else skfem.MeshTri
    basis = skfem.Basis(kind.init_tensor(*(graded(half, layers, pieces) for half in HALVES)), ELEMENTS[element]())
    matrices = hamiltonian.assemble(basis), skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
    A, M = skfem.condense(*matrices, D=basis.get_dofs(), expand=False)
    return np.sort(eigsh(A, len(WIRE), M, sigma=0, tol=1e-8, return_eigenvectors=False))


def cheapest_setting():
    """Each element gets the coarsest of these meshes that reaches the tolerance, and the quickest of those wins."""
    meshes = sorted(itertools.product(range(4), range(1, 4)), key=lambda mesh: (5 + 2 * mesh[0]) * mesh[1])
    times = {}
    for element in ELEMENTS:
        for mesh in meshes:
            seconds, energies = once(lambda element=element, mesh=mesh: by_scikit_fem(element, *mesh))
            if relative_error(energies, WIRE) < TOLERANCE:
                times[element, *mesh] = seconds
            if (element, *mesh) in times or seconds > min(times.values(), default=10):
                break
    return min(times, key=times.get)


def wire():
    setting = cheapest_setting()
    contenders = {
        "lsfjax, untuned": lambda: lsf.solve(devices.wire(), len(WIRE), rtol=TOLERANCE).energies,
        "scikit-fem, {}, {} layers, {} pieces each".format(*setting): lambda: by_scikit_fem(*setting),
    }
    *_, peer = (times := race(contenders, rounds=7)).values()
    for solver, run in contenders.items():
        yield solver, f"{times[solver]:.2f}", f"{peer / times[solver]:.1f}", f"{relative_error(run(), WIRE):.0e}"


def box():
    def is_inside(x, y, z):
        return (abs(x) < 10) & (abs(y) < 6) & (abs(z) < 4)

    return lsf.SchrodingerND(dims=3, **devices.gallium_arsenide(is_inside))


def known(name):
    return lambda: (
        devices.CASES[name].problem(),
        len(devices.CASES[name].exact),
        None,
        lambda: devices.CASES[name].exact,
    )


def helium():
    def soft(x):
        return (1 + x * x) ** -0.5

    (entry,) = (
        one for one in json.loads((TESTS / "data" / "beyond.json").read_text())["problems"] if "helium" in one["name"]
    )
    problem = lsf.SchrodingerND(lambda x, y: soft(x - y) - 2 * soft(x) - 2 * soft(y), dims=2)
    return problem, 5, None, lambda: np.array([*map(float, entry["values"].values())])


UNTUNED = {  # the problem, the number of levels, the tolerance, and a way to the exact levels
    "the rectangular wire": known("wire"),
    "the round wire, in x and y": known("round wire"),
    "the L shape": known("L shape"),
    "Fock-Darwin, in Landau's gauge": known("Fock-Darwin, Landau's gauge"),
    "H₂⁺, spheroidal": known("H2+"),
    "hydrogen in a field, in r and z": known("hydrogen, 1s0 at 1, cylindrical"),
    "1-D helium": helium,
    "a soft Coulomb well in a plane": lambda: (devices.soft_coulomb(), 10, None, devices.soft_coulomb_levels),
    "a box-shaped dot in space, to 1e-4": lambda: (box(), 2, 1e-4, lambda: lsf.solve(box(), 2, rtol=3e-6).energies),
}


def untuned(name):
    problem, levels, rtol, exact = UNTUNED[name]()
    with warnings.catch_warnings(action="ignore"):  # a curved edge misses the default tolerance
        seconds, spectrum = once(lambda: lsf.solve(problem, levels, rtol=rtol))
    sizes, memory = " × ".join(map(str, spectrum.mesh.N)), peak_megabytes()
    errors = relative_error(spectrum.energies, exact()), np.max(spectrum.errors / abs(spectrum.energies))
    return name, levels, sizes, f"{seconds:.1f}", f"{memory:.0f}", *(f"{error:.0e}" for error in errors)


def on_the_mesh_for(rtol):
    """An ordinary call. The memory is the peak of its arrays."""
    mesh = lsf.solve(devices.wire(), len(WIRE), rtol=rtol).mesh
    seconds = race({"": lambda: lsf.solve(devices.wire(), len(WIRE), mesh=mesh)}, rounds=2)[""]
    tracemalloc.start()
    lsf.solve(devices.wire(), len(WIRE), mesh=mesh)
    return int(np.prod(mesh.N + 1)), seconds, tracemalloc.get_traced_memory()[1] / 2**20


def growth():
    before, after = (in_fresh_process(__file__, rtol) for rtol in (1e-6, 1e-10))
    ratios = (f"{new / old:.1f}" for new, old in zip(after, before, strict=True))
    return f"{before[0]:,} to {after[0]:,}", f"{after[1]:.1f}", f"{after[2]:.0f}", *ratios


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(untuned(sys.argv[1]) if sys.argv[1] in UNTUNED else on_the_mesh_for(float(sys.argv[1]))))
    else:
        header = ["Problem", "Levels", "N", "Seconds", "Peak MB", "Error", "Its estimate"]
        table(header, [in_fresh_process(__file__, name) for name in UNTUNED])
        header = ["Unknowns", "Seconds after", "MB after", "Times the unknowns", "Times the time", "Times the memory"]
        table(header, [growth()])
        # This comes last, since a new process starts with its parent's peak of memory.
        table(["Solver", "Seconds", "Speed against scikit-fem", "Error"], wire())
