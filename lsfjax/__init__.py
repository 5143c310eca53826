"""Differentiable bound states of the Schrödinger equation and its relatives, on JAX.

Importing this package turns on JAX's float64, unless the variable JAX_ENABLE_X64 is set.
"""

import importlib
from types import ModuleType

from lsfjax import basis
from lsfjax._base.errors import ConvergenceWarning, SolveError, Status
from lsfjax._base.version import __version__ as __version__
from lsfjax._fit import Fit, fit
from lsfjax._functions import Expansion, interpolate, solve_bvp, taylor
from lsfjax._length import OptimizedLength, optimize_length
from lsfjax._matrices import hamiltonian, pms_length, trace
from lsfjax._mesh.public import Mesh
from lsfjax._native import show_config
from lsfjax._problem.boundaries import Bloch, Robin
from lsfjax._problem.problems import Schrodinger, SturmLiouville
from lsfjax._problem.several_axes import SchrodingerND
from lsfjax._problem.tabulated import tabulated
from lsfjax._resonances import resonances
from lsfjax._scan import Scan, scan
from lsfjax._solve import solve
from lsfjax._spectrum import Spectrum

__all__ = [
    "Bloch",
    "ConvergenceWarning",
    "Expansion",
    "Fit",
    "Mesh",
    "OptimizedLength",
    "Robin",
    "Scan",
    "Schrodinger",
    "SchrodingerND",
    "SolveError",
    "Spectrum",
    "Status",
    "SturmLiouville",
    "basis",
    "fit",
    "hamiltonian",
    "interpolate",
    "optimize_length",
    "pms_length",
    "resonances",
    "scan",
    "show_config",
    "solve",
    "solve_bvp",
    "tabulated",
    "taylor",
    "trace",
]


def __getattr__(name: str) -> ModuleType:
    """`molecules` and `precise` load on first use, as they bring libraries of their own."""
    if name in ("molecules", "precise"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
