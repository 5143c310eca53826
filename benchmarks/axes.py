"""Problems with several axes: ten levels to 1e-8 beside Strands and SciPy, and the growth with the number of points."""

import itertools
import json
import sys
import tracemalloc
import warnings
from pathlib import Path

import jax
import numpy as np
import strands
from common import LEVELS, error, in_fresh_process, once, peak_megabytes, race, table
from scipy.sparse.linalg import LinearOperator, eigsh

import lsfjax as lsf

TOLERANCE = 1e-8
PUBLISHED = json.loads((Path(__file__).parents[1] / "tests" / "data" / "beyond.json").read_text())["problems"]


def ixaru(x, y):
    return (1 + x * x) * (1 + y * y)


def henon_heiles(x, y):
    return (x * x + y * y) / 2 + 5**0.5 / 20 * (x * y * y - x**3 / 3)


def sextic(x, y, z):
    return sum(u**2 / 2 + 2 * u**4 + u**6 / 2 for u in (x, y, z)) + x * y + x * z + y * z


PLANES = {  # the potential, the mass, the half width of the domain, and those of the boxes that the peers may try
    "ixaru": (ixaru, 0.5, 5.5, (4.5, 5.0, 5.5)),
    "henon_heiles": (henon_heiles, 1.0, 9.0, (5.5, 6.0, 7.0)),
}


def exact(name):
    (entry,) = (entry for entry in PUBLISHED if entry["name"] == name)
    return np.array([float(value) for value in entry["values"].values()])[:LEVELS]


def by_strands(V, mass, L, grid, basis):
    potential = V if mass == 0.5 else lambda x, y: 2 * mass * V(x, y)
    solver = strands.Schrodinger2D(
        potential, strands.Rectangle(-L, L, -L, L), gridSize=(grid, grid), maxBasisSize=basis
    )
    return np.sort(np.real(solver.eigenvalues(LEVELS)))[:LEVELS] / (2 * mass)


def by_eigsh(V, mass, L, N, spare):
    """Lanczos's method finds a degenerate partner only through rounding, so it may need to ask for more levels."""
    j = np.arange(1, N)
    x, sines = L * (2 * j / N - 1), np.sqrt(2 / N) * np.sin(np.pi * np.outer(j, j) / N)
    kinetic, potential = sines * (np.pi * j / (2 * L)) ** 2 / (2 * mass) @ sines, V(x[:, None], x)

    def times(vector):
        psi = vector.reshape(potential.shape)
        return (kinetic @ psi + psi @ kinetic + potential * psi).ravel()

    H = LinearOperator((potential.size,) * 2, times, dtype=float)
    start = np.random.default_rng(0).normal(size=potential.size)
    return np.sort(eigsh(H, LEVELS + spare, which="SA", v0=start, tol=1e-9, return_eigenvectors=False))[:LEVELS]


def cheapest(solve, ladders, truth):
    """Each ladder of settings is climbed until it reaches the tolerance, and the quickest of those settings wins."""
    found = (next((s for s in ladder if error(solve(*s), truth) < TOLERANCE), None) for ladder in ladders)
    times = race({setting: lambda setting=setting: solve(*setting) for setting in found if setting}, rounds=2)
    return min(times, key=times.get)


def compiled(make, mesh):
    """The potential takes a factor, so that nothing is computed while compiling."""
    solve = jax.jit(lambda factor: lsf.solve(make(factor), LEVELS, mesh=mesh).energies)
    return once(lambda: solve(1.0))[0], lambda: solve(1.0)


def plane(name):
    (V, mass, half, boxes), truth = PLANES[name], exact(name)

    def make(factor=1.0):
        return lsf.SchrodingerND(lambda x, y: factor * V(x, y), domain=[(-half, half)] * 2, mass=mass)

    def untuned():
        return lsf.solve(make(), LEVELS, rtol=TOLERANCE)

    ladders = ([(V, mass, L, n, basis) for n in range(14, 40, 2)] for L in boxes for basis in (12, 14, 16, 18, 20))
    of_strands = cheapest(by_strands, ladders, truth)
    ladders = ([(V, mass, L, n, spare) for n in range(18, 44)] for L in boxes for spare in (0, 2, 4))
    of_eigsh = cheapest(by_eigsh, ladders, truth)

    def on_mesh(rtol, most):
        with warnings.catch_warnings(action="ignore"):  # the estimate is cautious, and the true error decides here
            return lsf.solve(make(), LEVELS, rtol=rtol, max_N=most)

    settings = ((rtol, most) for most in range(20, 44) for rtol in (1e-6, 1e-7, 1e-8))
    mesh = next(s.mesh for s in itertools.starmap(on_mesh, settings) if error(s.energies, truth) < TOLERANCE)
    wait, on_the_mesh = compiled(make, mesh)
    contenders = {
        "lsfjax, untuned": lambda: untuned().energies,
        f"lsfjax, compiled in {wait:.0f} s, N = {tuple(mesh.N.tolist())}": on_the_mesh,
        "`eigsh`, L = {}, N = {}, {} spare levels".format(*of_eigsh[2:]): lambda: by_eigsh(*of_eigsh),
        "Strands, L = {}, grid {}, basis {}".format(*of_strands[2:]): lambda: by_strands(*of_strands),
    }
    *_, peer = (times := race(contenders, rounds=9)).values()
    for solver, run in contenders.items():
        yield name, solver, f"{1e3 * times[solver]:.0f}", f"{peer / times[solver]:.1f}", f"{error(run(), truth):.0e}"


def cube(factor=1.0):
    return lsf.SchrodingerND(lambda *x: factor * sextic(*x), dims=3)


def in_three_dimensions():
    searching, spectrum = once(lambda: lsf.solve(cube(), LEVELS, rtol=TOLERANCE))
    before, (wait, solve) = peak_megabytes(), compiled(cube, spectrum.mesh)
    times = searching, race({"": solve})[""], wait
    worst = max(error(levels, exact("sextic_3d")) for levels in (solve(), spectrum.energies))
    return (
        str(tuple(spectrum.mesh.N.tolist())),
        *(f"{t:.2f}" for t in times),
        f"{before:.0f}",
        f"{peak_megabytes():.0f}",
        f"{worst:.0e}",
    )


def of_size(N):
    """An ordinary call. The memory is the peak of its arrays."""
    seconds = race({"": lambda: lsf.solve(cube(), LEVELS, N=N, L=2.6)}, rounds=2)[""]
    tracemalloc.start()
    lsf.solve(cube(), LEVELS, N=N, L=2.6)
    return (N - 1) ** 3, seconds, tracemalloc.get_traced_memory()[1] / 2**20


def growth(sizes):
    for before, after in itertools.pairwise(in_fresh_process(__file__, N) for N in sizes):
        ratios = (f"{new / old:.1f}" for new, old in zip(after, before, strict=True))
        yield f"{before[0]:,} to {after[0]:,}", f"{after[1]:.1f}", f"{after[2]:.0f}", *ratios


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(in_three_dimensions() if sys.argv[1] == "sextic" else of_size(int(sys.argv[1]))))
    else:
        table(
            ["Problem", "Solver", "ms", "Speed against Strands", "Error"],
            [row for name in PLANES for row in plane(name)],
        )
        header = ["N", "Untuned, s", "Compiled, s", "Compiling, s", "Peak MB, untuned", "Peak MB, compiled", "Error"]
        table(header, [in_fresh_process(__file__, "sextic")])
        header = ["Points", "Seconds after", "MB after", "Times the points", "Times the time", "Times the memory"]
        table(header, growth((14, 29, 61)))
