"""What a solve on a mesh costs, by which `scan` sizes its batches."""

from lsfjax._assemble.galerkin import first_solved
from lsfjax._assemble.tensor import COPIES, block_size
from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._axes.elements.rules import NARROWEST
from lsfjax._estimate.between import OVERSAMPLES
from lsfjax._native import has_kernels

from .grid import Grid

_PORTABLE_COPIES = 7  # Without the native kernels, a member of a batch holds this many copies of its matrices.
_ON_QUADRATURE_POINTS = 4  # The weak form of several axes holds this many times what collocation does.
_LOOKS_HELD = round(2 / NARROWEST)  # Each element is oversampled at about this many points.


def batches_on_cpu(grid: Grid) -> bool:
    """Whether `vmap` is safe and worth while on a CPU. If not, members are solved one by one.

    LAPACK gains nothing from a batch, and can deadlock on one: see `eigh_for_stacks`.
    """
    if len(grid.axes) > 1 or grid.symmetry.has_complex_levels:
        return False
    return grid.kind == "uniform" or (has_kernels() and not grid.channels)


def numbers_held(grid: Grid, wanted: range, native: bool) -> int:
    """An estimate of the numbers that one member of a batch holds, with the `native` kernels or without."""
    if len(grid.axes) > 1:
        return (1 if grid.features is None else _ON_QUADRATURE_POINTS) * held_by_tensor(
            grid.unknowns, wanted.stop, grid.least_block
        )
    if grid.symmetry.has_complex_levels:
        return 2 * _PORTABLE_COPIES * grid.unknowns**2
    if grid.kind == "uniform":
        return held_by_collocation(grid.axes[0].count + 1, grid.channels, wanted.stop, native)
    width, levels = max(grid.channels, 1), wanted.stop - first_solved(wanted, grid.channels)
    looks = _LOOKS_HELD + 8 * len(grid.elements.rule.weights)
    linear = (grid.N // DEGREE) * ((2 * (DEGREE + 1) ** 2 + looks) * width**2 + 4 * DEGREE * levels * width)
    return linear if native and not grid.channels else _PORTABLE_COPIES * linear


def held_by_tensor(unknowns: int, levels: int, least_block: int = 0) -> int:
    return COPIES * unknowns * max(block_size(levels, unknowns), least_block)


def held_by_collocation(N: int, channels: int, levels: int, native: bool) -> int:
    """Beside the matrix and the vectors there are the samples of the error estimate."""
    width, copies = max(channels, 1), 1 if native else 1 + _PORTABLE_COPIES
    return copies * (N * width) ** 2 + 12 * N * width * levels + 2 * OVERSAMPLES * width**2
