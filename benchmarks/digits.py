"""Three levels of x^4 to fifty digits: refinement against `mpmath.eigsy` on the same matrix."""

import mpmath
from common import once, table

from lsfjax import precise


def solve(**mesh):
    return precise.solve(lambda x: x**4, 3, digits=50, mass="0.5", **mesh)


def matrix(N, L):
    band = [mpmath.mpf(2 * N * N + 1) / 6]
    band += [(-1) ** d / (2 * mpmath.sinpi(mpmath.mpf(d) / (2 * N)) ** 2) for d in range(1, 2 * N)]
    kinetic = mpmath.matrix([[band[abs(i - j)] - band[i + j] for j in range(1, N)] for i in range(1, N)])
    return kinetic * (mpmath.pi / (2 * L)) ** 2 + mpmath.diag([(L * (2 * j - N) / N) ** 4 for j in range(1, N)])


def main():
    searching, found = once(solve)
    refining, _ = once(lambda: solve(N=found.N, L=found.L, center=found.center))
    with mpmath.workdps(55):
        H = matrix(found.N, found.L)
        dense, values = once(lambda: sorted(mpmath.eigsy(H, eigvals_only=True)))
        assert max(abs(a - b) for a, b in zip(found.energies, values, strict=False)) < 1e-50
    times = {
        "precise.solve, choosing N and L": searching,
        "precise.solve, N and L given": refining,
        "mpmath.eigsy": dense,
    }
    rows = [(name, f"{time:.2f}", f"{dense / time:.0f}") for name, time in times.items()]
    table([f"Solver, N = {found.N}", "Seconds", "Speed against eigsy"], rows)


if __name__ == "__main__":
    main()
