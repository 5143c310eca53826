"""Differentiable bound states of the 1-D Schrödinger equation and its relatives, on JAX.

Importing this package turns on JAX's float64, unless the variable JAX_ENABLE_X64 is set.
"""

import importlib
from types import ModuleType

from ._launch import is_command

__version__ = "0.1.0"

if not is_command():  # the command answers --help without waiting for JAX
    from . import basis
    from ._bvp import solve_bvp
    from ._errors import ConvergenceWarning, SolveError, Status
    from ._expansion import Expansion, interpolate
    from ._fit import Fit, fit
    from ._matrices import hamiltonian, pms_length, trace
    from ._mesh import Mesh
    from ._optimize import OptimizedLength, optimize_length
    from ._problems import Robin, Schrodinger, SturmLiouville
    from ._scan import Scan, scan
    from ._solve import solve
    from ._spectrum import Spectrum
    from ._taylor import taylor

__all__ = [
    "ConvergenceWarning",
    "Expansion",
    "Fit",
    "Mesh",
    "OptimizedLength",
    "Robin",
    "Scan",
    "Schrodinger",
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
    "scan",
    "solve",
    "solve_bvp",
    "taylor",
    "trace",
]


def __getattr__(name: str) -> ModuleType:
    """`molecules` and `precise` load on first use, as they bring libraries of their own."""
    if name in ("molecules", "precise"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
