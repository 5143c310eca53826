"""Levels with errors, a gradient, and a scan over N and potentials."""

import jax
import numpy as np

import lsfjax as lsf


def oscillator(g):
    return lsf.Schrodinger(lambda x: x**2 + g * x**4, mass=0.5)


print("The levels of x^2 + x^4, with nothing to tune:")
spectrum = lsf.solve(oscillator(1.0), levels=5)
print(spectrum)

slope = jax.grad(lambda g: lsf.solve(oscillator(g), levels=1).energies[0])(1.0)
print(f"\ndE0/dg by autodiff: {slope:.10f}")
print(f"<0|x^4|0>:          {spectrum.matrix_elements(lambda x: x**4)[0, 0]:.10f}")

couplings, sizes = np.array([0.0, 0.5, 1.0, 2.0]), [10, 20, 30]
result = lsf.scan(oscillator, couplings, levels=1, N=sizes)
print("\nThe ground state and its error at the PMS length:")
print("   g" + "".join(f"{f'N = {N}':>26}" for N in sizes))
for g, energies, errors in zip(couplings, result.energies[..., 0], result.errors[..., 0], strict=True):
    print(f"{g:4}" + "".join(f"{E:18.12f} ± {error:.0e}" for E, error in zip(energies, errors, strict=True)))
