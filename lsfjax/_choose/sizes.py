"""The few mesh sizes that searched meshes are rounded up to, so that code compiled for one serves the next."""

import dataclasses

import numpy as np

from .._backend import freeze
from .._mesh import Mesh
from .._polynomials import DEGREE
from . import layout

SIZES = [size * 2**power for power in range(4, 13) for size in (2, 3)][:-1]
"""32, 48, 64, 96, ..., 8192."""


def standard_size(mesh: Mesh, *, spare: bool = False) -> Mesh:
    """`mesh` refined to one of `SIZES`. With `spare` it is finer and wider still, to serve nearby problems."""
    edges, least = freeze(mesh.edges), mesh._size * (1.2 if spare else 1)
    step = 1 if mesh.kind == "uniform" else 2 * DEGREE  # an even number of elements can be symmetric
    size = next((size for size in SIZES if size >= least and size % step == 0), SIZES[-1])
    if spare:
        walls, moves = edges[[0, -1]], np.array([-0.05, 0.05]) * np.diff(edges)[[0, -1]]
        clear = np.all(np.abs(mesh._knots[:, None] - walls) > 2 * np.abs(moves), axis=0)
        edges = edges.copy()
        edges[[0, -1]] = walls + clear * moves
    if mesh.kind == "elements":
        edges = layout.padded(edges, size // DEGREE)
    return dataclasses.replace(mesh, edges=edges, _size=size)
