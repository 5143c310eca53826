"""The pictures of the guide, one for each of its tasks."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from pictures import panels, save

import lsfjax as lsf


def oscillator(g):
    return lsf.Schrodinger(lambda x: x**2 + g * x**4, mass=0.5)


lsf.solve(oscillator(1.0), 5).plot(panels(height=3.2))
save("guide_solve")

ax, x = panels(width=8, height=2.2), np.linspace(-6.5, 6.5, 3000)
ax.plot(x, lsf.solve(lsf.Schrodinger(lambda x: x**4, mass=0.5), range(100, 101)).wavefunctions(x)[0], linewidth=0.8)
ax.set(xlabel="x", ylabel="ψ")
save("guide_high_level")

well = lsf.Schrodinger(lambda x: -6 / np.cosh(x) ** 2, mass=0.5)
lsf.solve(well, "bound").plot(panels(height=3.2)).set(xlim=(-6, 6), ylim=(-6.3, 0.3))
save("guide_written")

left, right = panels(1, 2, height=3.2)
x = np.linspace(-6, 6, 61)
measured = x**2 + np.random.default_rng(0).normal(0, 0.1, len(x))
lsf.solve(lsf.Schrodinger(lsf.tabulated(x, measured, degree=1), mass=0.5), 4).plot(left)
lsf.solve(lsf.Schrodinger(lsf.tabulated([-9, -1, 1, 9], [20, 0, 20], degree=0)), "bound").plot(right)
save("guide_tables")

left, right = panels(1, 2, height=3.2)
lsf.solve(lsf.Schrodinger(lambda x: 1j * x**3, mass=0.5), 3).plot(left)
lsf.solve(lsf.Schrodinger(lambda x: jnp.where(jnp.abs(x) < 1, -20 - 5j, 0.0), mass=0.5), 3).plot(right)
save("guide_complex")

ax, coarse = panels(height=3.2), lsf.solve(oscillator(1.0), 10, N=30)
ax.semilogy(coarse.errors, "v", label="estimated")
ax.semilogy(np.abs(coarse.energies - lsf.solve(oscillator(1.0), 10).energies), "o", label="true")
ax.set(xlabel="level", ylabel="error")
ax.legend()
save("guide_errors")

ax, couplings = panels(height=3.2), np.linspace(0.1, 3, 30)
ax.plot(couplings, [lsf.solve(oscillator(g), 1).energies[0] for g in couplings], color="black")
level, slope = jax.value_and_grad(lambda g: lsf.solve(oscillator(g), 1).energies[0])(1.0)
ax.plot(couplings[:20], level + slope * (couplings[:20] - 1), "--", label="the tangent from jax.grad")
ax.set(xlabel="g", ylabel="lowest level")
ax.legend()
save("guide_derivative")
print(f"The slope at g = 1 is {slope:.6f}.")

ax, sizes = panels(height=3.2), np.arange(10, 33, 2)
by_size = jax.vmap(lambda N: lsf.solve(oscillator(1.0), 3, N=N, max_N=32).energies)(sizes)
ax.semilogy(sizes, np.abs(by_size - lsf.solve(oscillator(1.0), 3).energies[None]), "o-", label=["0", "1", "2"])
ax.set(xlabel="N", ylabel="error")
ax.legend(title="level")
save("guide_sizes")

ax, observed = panels(height=3.2), [1.392351641530, None, 8.655049957759]
fitted = lsf.fit(oscillator, 1.3, observed, sigma=1e-6).params
columns = {"start, g = 1.3": lsf.solve(oscillator(1.3), 3).energies, "observed": observed[::2]}
columns[f"fitted, g = {fitted:.6f}"] = lsf.solve(oscillator(fitted), 3).energies
for place, energies in enumerate(columns.values()):
    ax.hlines(energies, place - 0.4, place + 0.4, color=f"C{place}")
ax.set(xticks=range(3), xticklabels=list(columns), ylabel="energy")
save("guide_fit")

ax, sizes = panels(height=3.2), range(20, 121, 20)
exact = lsf.precise.solve(lambda x: x**4, 1, digits=70, mass="0.5").energies[0]
found = [lsf.precise.solve(lambda x: x**4, 1, digits=70, mass="0.5", N=N).energies[0] for N in sizes]
ax.plot(sizes, [-float(mpmath.log10(abs(energy - exact))) for energy in found], "o-")
ax.set(xlabel="N", ylabel="correct digits")
save("guide_digits")

ax, x = panels(height=3.2), np.geomspace(1e-5, 1, 300)
ax.semilogx(x, lsf.solve_bvp(0.0, (0, 1), d2=1e-3, d1=1.0, values=(1.0, 0.0))(x))
ax.set(xlabel="x", ylabel="u")
save("guide_layer")
