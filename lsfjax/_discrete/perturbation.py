"""Rayleigh-Schrödinger perturbation theory on a mesh of elements. Unlike autodiff, it has nothing to compile."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsfjax._base.arrays import freeze

from .contour.states import ComplexStates
from .interface import States


def shifts(states: States, f: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first two orders of each level's shift when a smooth f joins a potential that has no channels.

    The sum over all other states, with the continuum, is one linear solve.
    """
    known: Any = freeze(states)
    on_contour = isinstance(known, ComplexStates)
    form: Any = known.assembled if on_contour else known.matrices
    pencil = form.pencil if on_contour else form
    columns = known.columns
    pairs = known.pairs._replace(values=known.pairs.values[columns], vectors=known.pairs.vectors[:, columns])
    pushed, weighted = form.times(f, pairs.vectors), pencil.apply(pairs.vectors)[1]
    first = (pairs.vectors * pushed).sum(axis=0)
    force = pushed - first * weighted
    response = pencil.resolvent(pairs)(force)
    response = response - pairs.vectors * (weighted * response).sum(axis=0)
    return first, -(force * response).sum(axis=0)
