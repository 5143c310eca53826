"""A 20-parameter fit to 30 levels, against SciPy's least squares with finite differences over pyslise."""

import jax.numpy as jnp
import numpy as np
import pyslise
import scipy.optimize
from common import error, once, race, table

import lsfjax as lsf

COUNT, LEVELS = 20, 30
TRUTH = 0.4 * np.random.default_rng(0).normal(size=COUNT) / (1 + np.arange(COUNT))
START = np.zeros(COUNT)
FREQUENCIES = np.pi / 9 * np.arange(COUNT)


def family(c):
    """A harmonic well with twenty even ripples, all of which the levels determine."""
    return lsf.Schrodinger(lambda x: x * x + c @ jnp.cos(FREQUENCIES * x), mass=0.5)


def matslise(c, tolerance):
    # The box ends where the top level has decayed by exp(-13).
    solver = pyslise.Pyslise(lambda x: x * x + c @ np.cos(FREQUENCIES * x), -10.5, 10.5, tolerance=tolerance)
    return np.array([energy for _, energy in solver.eigenvaluesByIndex(0, LEVELS, (0, 1))])


def main():
    observed = matslise(TRUTH, 1e-12)

    def ours():
        return lsf.fit(family, START, observed).params

    def peer(tolerance):
        return scipy.optimize.least_squares(lambda c: matslise(c, tolerance) - observed, START).x

    first, found = once(ours)
    # The peer gets the loosest tolerance at which it recovers the parameters.
    tolerance, theirs = next((t, c) for t in (1e-6, 1e-7, 1e-8, 1e-9, 1e-10) if error(c := peer(t), TRUTH) < 1e-6)
    times = race({"ours": ours, "peer": lambda: peer(tolerance)})
    rows = [
        ("lsfjax.fit", f"{times['ours']:.2f}", f"{times['peer'] / times['ours']:.1f}", f"{error(found, TRUTH):.0e}"),
        (f"least_squares over pyslise at {tolerance:g}", f"{times['peer']:.2f}", "1.0", f"{error(theirs, TRUTH):.0e}"),
    ]
    table(["Fit", "Seconds", "Speed against the peer", "Error in the parameters"], rows)
    print(f"lsfjax's first fit took {first:.1f} s.\n")


if __name__ == "__main__":
    main()
