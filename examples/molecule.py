"""Tabulate two Morse curves, then read the file as one would read computed ones."""

import numpy as np
from pictures import panels, save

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

dipole = molecules.Dipole(r, 1.5 * r * np.exp(-r / 3), ("angstrom", "debye"))
bands = molecules.lines(X, None, ("1H", "9Be"), dipole, J=range(16), vmax=2)
levels, sticks = panels(1, 2)
x = np.linspace(0.75, 3.2, 600)
levels.plot(x, X(x), color="black")
for energy, state in zip(result.lower.energies[:10], result.lower.wavefunctions(x), strict=False):
    levels.plot(x, energy + 250 * state, linewidth=1)
levels.set(xlabel="r / Å", ylabel="energy / cm$^{-1}$", ylim=(0, 17000))
for v in range(2):
    shown = (bands.lower_v == v) & (bands.upper_v == v + 1)
    sticks.vlines(bands.wavenumbers[shown], 0, bands.A[shown], color=f"C{v}", label=f"{v + 1}-{v}")
sticks.set(xlabel="wavenumber / cm$^{-1}$", ylabel="Einstein A / s$^{-1}$", ylim=0)
sticks.legend(title="band")
save("molecule")
