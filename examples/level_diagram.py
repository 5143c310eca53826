"""Two scans: the levels of a double well as it tilts, and how they converge with N."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from pictures import panels, save

import lsfjax as lsf


def tilted(tilt):
    return lsf.Schrodinger(lambda x: x**4 - 7 * x**2 + tilt * x, mass=0.5)


tilts, sizes = np.linspace(-5, 5, 201), np.arange(12, 49, 2)
exact = lsf.scan(tilted, tilts, levels=8).energies
by_size = lsf.scan(tilted, tilts, levels=8, N=sizes).energies
errors = np.abs(by_size - exact[:, None, :]).max(axis=-1)

diagram, convergence = panels(1, 2)
diagram.plot(tilts, exact)
diagram.set(xlabel="tilt", ylabel="energy", title="Levels of x⁴ − 7x² + tilt · x")
plt.colorbar(convergence.pcolormesh(tilts, sizes, errors.T, norm=LogNorm()), label="worst error of eight levels")
convergence.set(xlabel="tilt", ylabel="N", title="Convergence at the PMS length")
save("level_diagram")
