"""Fit a Morse potential to the noisy vibrational spacings of two isotopes."""

import jax.numpy as jnp
import numpy as np

import lsfjax as lsf
from lsfjax import molecules

ISOTOPES = [("1H", "35Cl"), ("2H", "35Cl")]
TRUTH = {"depth": 42000.0, "rate": 1.76}  # cm^-1 and 1/angstrom


def family(p):
    def potential(r):
        return p["depth"] * (1 - jnp.exp(-p["rate"] * (r - 1.27))) ** 2

    return [molecules.diatomic(potential, masses) for masses in ISOTOPES]


def spacings(energies):
    return jnp.diff(jnp.stack(energies))


observed = np.array(spacings([lsf.solve(problem, 7).energies for problem in family(TRUTH)]))
observed += 0.05 * np.random.default_rng(0).normal(size=observed.shape)
observed[1, 3] = np.nan  # a line that was not seen

result = lsf.fit(family, {"depth": 35000.0, "rate": 2.0}, observed, sigma=0.05, observable=spacings, levels=7)
for (name, value), variance in zip(result.params.items(), np.diag(result.covariance), strict=True):
    print(f"{name:6} {value:12.6f} ± {variance**0.5:.6f}   (true: {TRUTH[name]})")
print(f"rms residual: {np.sqrt(np.nanmean(np.square(result.residuals))):.3f} cm^-1")
