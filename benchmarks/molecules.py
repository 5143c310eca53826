"""Every level of an iodine-like Morse well for J = 0 to 100, beside a search for each J alone."""

import numpy as np
from common import once, table

from lsfjax import molecules

if __name__ == "__main__":
    r = np.concatenate([np.linspace(2, 5, 120), np.linspace(5.1, 14, 60)])
    curve = molecules.Curve(r, 12547 * (1 - np.exp(-1.87 * (r - 2.666))) ** 2, ("angstrom", "cm-1"))
    together, found = once(lambda: molecules.levels(curve, "127I,127I", range(101)))
    apart, alone = once(lambda: [molecules.levels(curve, "127I,127I", J).energies for J in range(101)])
    worst = np.abs(found.energies - np.concatenate(alone)).max()
    header = ["Levels", "Together, s", "Each J alone, s", "Ratio", "Largest difference, cm⁻¹"]
    table(header, [(len(found.v), f"{together:.1f}", f"{apart:.1f}", f"{apart / together:.1f}", f"{worst:.0e}")])
