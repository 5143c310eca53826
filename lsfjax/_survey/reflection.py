"""The last place at which a falling potential reflects a wave.

A wave passes without reflection wherever its wavenumber is analytic for many wavelengths around: the amplitude that
returns is exp(-2 k d), with d the distance to the nearest singularity or complex turning point (Pokrovskii and
Khalatnikov, Sov. Phys. JETP 13, 1207, 1961). The ripples of a washboard and the bend of an exponential go on for ever,
but soon pass this test, and a contour may leave the real axis from there on.
"""

from collections.abc import Callable

import numpy as np

from lsfjax._axes.elements.gauss import GAUSS, TO_LEGENDRE
from lsfjax._base.arrays import eps

from .wkb import accumulated

HIGH_DEGREES = slice(24, None)
"""These terms of the Legendre series through an element's points vanish if the function is smooth there."""
FEATURE = 0.7
"""A function departs from a smooth one if it does so by more than this power of the precision."""
_MOST_WINDOWS = 1000  # This many windows overlap each other. Farther out there is one around each sample.


def last_reflection(
    x: np.ndarray, wavenumbers: Callable[[np.ndarray], np.ndarray], functions: Callable[[np.ndarray], np.ndarray]
) -> float:
    """`x` holds samples in outward order. Both callables put the channel or the function on a first axis."""
    k, distance = wavenumbers(x), np.abs(x - x[0])
    # A decaying state grows outwards, which magnifies what comes back from far away.
    radians = -np.log(eps()) / 2 + accumulated(np.abs(k.imag).max(axis=0), distance)
    half = radians / np.abs(k).min(axis=0)
    count = accumulated(1 / half, distance)
    tiled = np.interp(np.arange(min(count[-1], _MOST_WINDOWS)), count, distance)
    centers = np.append(tiled, distance[count > _MOST_WINDOWS])
    places = x[0] + np.sign(x[-1] - x[0]) * centers
    points = places[:, None] + np.interp(centers, distance, half)[:, None] * (GAUSS.from_left - 1)

    values = np.concatenate([1 / np.abs(wavenumbers(points)), functions(points)])
    sizes = np.fmax.accumulate(np.abs(values).max(axis=2), axis=1)
    reflects = (np.abs(values @ TO_LEGENDRE[HIGH_DEGREES].T).max(axis=2) > eps() ** FEATURE * sizes).any(axis=0)
    return float(places[reflects][-1] if reflects.any() else x[0])
