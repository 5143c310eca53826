"""Recompute the table and draw the eight figures of Amore, Cervantes and Fernández."""

import jax.numpy as jnp
import mpmath
import numpy as np
from mpmath import mpf
from pictures import panels, save

import lsfjax as lsf
from lsfjax import basis


def morse(r, exp=jnp.exp, number=float):
    decay = exp(-number("0.72") * (r - 2))
    return number("0.10262") * (decay**2 - 2 * decay)


def morse_length(ell, N):
    substitute = lsf.taylor(lambda r: morse(r) + ell * (ell + 1) / (1836 * r**2), about=10.0, order=20)
    return lsf.pms_length(lsf.Schrodinger(substitute, mass=918), N, center=3.0)


def table():
    print("Errors in the Morse levels\nell  n   N      error      h")
    for ell in range(3):

        def potential(r, ell=ell):
            return morse(r, mpmath.exp, mpf) + ell * (ell + 1) / (1836 * r**2)

        exact = lsf.precise.solve(potential, 6, digits=25, center=2, mass=918).energies
        for N in (20, 40):
            L = morse_length(ell, N)
            found = lsf.precise.solve(potential, 6, N=N, L=L, center=3, mass=918).energies
            for n in (0, 5):
                print(f"{ell:3}{n:3}{N:4}{float(found[n] - exact[n]):11.1e}{2 * L / N:7.3f}")


def functions(ax):
    x = np.linspace(-1, 1, 801)
    values = np.asarray(basis.little_sinc(20, x))
    for k in (-8, -4, 0, 4, 8):
        ax.plot(x, values[k + 9], label=f"k = {k}")
    ax.set(title="1. Little sinc functions, N = 20", xlabel="x", ylim=(-0.4, 1.5))


def against_sinc(ax):
    x = np.linspace(-0.2, 1, 801)
    little, ordinary = np.asarray(basis.little_sinc(40, x)), np.asarray(basis.sinc(40, x))
    for k in (0, 19):
        ax.plot(x, little[k + 19], label=f"little sinc, k = {k}")
    ax.plot(x, ordinary[19], "k:", x, ordinary[38], "k:")
    ax.set(title="2. Beside sinc functions (dotted), N = 40", xlabel="x", ylim=(-0.3, 1.5))


def interpolation(ax):
    def f(x):
        return 2 * x**2 + x - 3 * x**3

    x = np.linspace(0, 1, 700)[1:-1]
    for h in (0.25, 0.5, 1.0):
        conformal = lsf.interpolate(f, (0, 1), 22, basis="conformal", h=h)
        ax.semilogy(x, np.abs(conformal(x) - f(x)), linewidth=0.8, label=f"conformal, h = {h}")
    ax.semilogy(x, np.abs(lsf.interpolate(f, (0, 1), 22)(x) - f(x)), "k", label="little sinc")
    ax.set(title="3. Interpolation with 21 functions", xlabel="x", ylabel="error", ylim=(1e-7, 30))


def exact_solution(x):
    return (4 / 25) ** 2 * (x + 1) ** 2 * (x - 4) ** 2


def collocated(N):
    def f(x):
        return (4 / 25) ** 2 * (x**4 - 2 * x**3 - 29 * x**2 + 62 * x + 38)

    return lsf.solve_bvp(f, (-1, 4), d2=-1, d1=1, d0=1, N=N)


def bvp_errors(ax):
    sizes, (t, weights) = [4, 6, 10, 14, 20, 28, 40, 56, 80], np.polynomial.legendre.leggauss(300)
    exact, rows = exact_solution(1.5 + 2.5 * t), []
    for N in sizes:
        u = collocated(N)
        found = np.asarray(u(1.5 + 2.5 * t))
        rows.append([2.5 * weights @ (exact - found) ** 2, 2.5 * weights @ (exact**2 - found**2), u(1.5) - 1])
    ax.loglog(sizes, np.abs(rows), "o-", label=["squared error", "difference of norms", "at x = 3/2"])
    ax.set_xticks(sizes, map(str, sizes))
    ax.minorticks_off()
    ax.set(title="4. Boundary-value problem: powers of N", xlabel="N", ylabel="error", ylim=(1e-7, 30))


def bvp_solutions(ax):
    x = np.linspace(-1, 4, 300)
    for N in (4, 6, 10):
        ax.plot(x, collocated(N)(x), "--", label=f"N = {N}")
    ax.plot(x, exact_solution(x), "k", label="exact")
    ax.set(title="5. Its solutions", xlabel="x", ylabel="u", ylim=(-0.05, 1.35))


def ground_state(ax):
    problem = lsf.Schrodinger(lambda x: x**2 + x**4, mass=0.5)
    exact, lengths = lsf.precise.solve(lambda x: x**2 + x**4, 1, mass=0.5).energies[0], np.linspace(1.5, 6, 300)

    def error(N, L):
        return max(abs(np.linalg.eigvalsh(lsf.hamiltonian(problem, N, L))[0] - float(exact)), 1e-15)

    for N in (10, 20, 30):
        ax.semilogy(lengths, [error(N, L) for L in lengths], label=f"N = {N}")
        for modified, marker in ((False, "k+"), (True, "ks")):
            L = lsf.pms_length(problem, N, modified=modified)
            ax.semilogy(L, error(N, L), marker, markersize=9, fillstyle="none")
    ax.set(title="6. x² + x⁴: PMS (+) and modified (□)", xlabel="L", ylabel="error of E₀", ylim=(3e-16, 1e3))


def global_error(ax):
    problem = lsf.Schrodinger(lambda x: x**4 / 4, mass=0.5)
    exact, lengths = np.asarray(lsf.solve(problem, 19, N=60).energies), np.linspace(3.4, 4.6, 200)
    ax.plot(lengths, [np.abs(np.linalg.eigvalsh(lsf.hamiltonian(problem, 20, L)) - exact).sum() for L in lengths])
    best = lsf.optimize_length(problem, 20)
    ax.plot(best.history.L[0], best.history.value[0], "k+", markersize=10, label="PMS")
    ax.plot(best.L, best.value, "o", color="C3", label="optimize_length")
    ax.set(title="7. Global error of x⁴/4, N = 20", xlabel="L", ylabel="σ")


def local_error(ax):
    r, problem = np.linspace(0.3, 6, 900), lsf.Schrodinger(morse, mass=918)
    states = {N: lsf.solve(problem, 1, N=N, L=morse_length(0, N), center=3.0).wavefunctions(r)[0] for N in (20, 40, 80)}
    for N in (20, 40):
        ax.semilogy(r, np.abs(states[N] - states[80]), label=f"N = {N}")
    ax.set(title="8. Morse ground state against N = 80", xlabel="r", ylabel="η", ylim=(1e-16, 1e-1))


table()
figures = [functions, against_sinc, interpolation, bvp_errors, bvp_solutions, ground_state, global_error, local_error]
for draw, ax in zip(figures, panels(4, 2, height=3.2).flat, strict=True):
    draw(ax)
    ax.legend(fontsize="small", loc="upper center", ncols=3 if draw is not interpolation else 2)
save("paper")
