"""Tabulate two Morse curves, then read the file as one would read computed ones."""

import numpy as np

from lsfjax import molecules

r = np.concatenate([np.arange(0.7, 4, 0.04), np.arange(4, 15, 0.5)])
lower = 2.0 * (1 - np.exp(-1.85 * (r - 1.3))) ** 2
upper = 2.5 + 1.5 * (1 - np.exp(-1.8 * (r - 1.4))) ** 2
header = "r (angstrom),lower (eV),upper (eV)"
np.savetxt("morse.csv", np.transpose([r, lower, upper]), "%.10f", ",", header=header, comments="")
print("Wrote morse.csv. Try: lsfjax levels morse.csv --columns 1,2 --masses 1H,9Be --J 0:2\n")

X, A = (molecules.read_curve("morse.csv", columns=(1, column)) for column in (2, 3))
result = molecules.franck_condon(X, A, ("1H", "9Be"))
print(
    f"The lower state has {len(result.lower.v)} bound levels.\n v   E / cm^-1    error  B / cm^-1  factor from v' = 0"
)
for v in range(5):
    E, error, B = result.lower.energies[v], result.lower.errors[v], result.lower.B[v]
    print(f"{v:2} {E:11.4f} {error:8.0e} {B:10.5f} {result.factors[0, v]:9.5f}")
