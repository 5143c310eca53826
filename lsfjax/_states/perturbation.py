"""Rayleigh-Schrödinger perturbation theory on a mesh of elements. Unlike autodiff, it has nothing to compile."""

from collections.abc import Callable

import numpy as np

from lsfjax._base.arrays import freeze

from .interface import States


def shifts(states: States, f: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first two orders of each level's shift when a smooth f joins a potential that has no channels.

    The sum over all other states, with the continuum, is one linear solve.
    """
    known = freeze(states)
    pencil, columns = known.pencil, known.columns
    pairs = known.pairs._replace(values=known.pairs.values[columns], vectors=known.pairs.vectors[:, columns])
    pushed, weighted = pencil.times(f, pairs.vectors), pencil.apply(pairs.vectors)[1]
    first = (pairs.vectors * pushed).sum(axis=0)
    force = pushed - first * weighted
    response = pencil.resolvent(pairs)(force)
    response = response - pairs.vectors * (weighted * response).sum(axis=0)
    return first, -(force * response).sum(axis=0)
