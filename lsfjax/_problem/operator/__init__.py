"""Any problem in the one form that the solver works with, on any number of axes.

A level E and its state psi satisfy, for every trial function phi that obeys the boundary conditions,

    integral of (((k + s) phi)^H p (k + s) psi + phi^H q psi)  =  E integral of phi^H w psi,   where k = -i grad,

with one more term at each delta function or Robin condition. phi^H is the adjoint of phi for a Hermitian operator, and
its transpose for a complex symmetric one. On one axis and with no shift s, this is -(p y')' + q y = E w y.
Schrödinger's equation has p = hbar^2 / 2 mass, q = V and w = 1, and terms.py says what else goes into them.

Several axes take these as a `Form`. One axis takes only p, q and w. There, the part of s that all channels share is a
phase of the states, and q holds whatever else differs between the channels, as slope_terms.py says.

`Operator` is built up in layers, each in a module of its own: `Parts`, `Formulas`, `Sampling`, `Curves` and `Space`.

A new term must keep one of the two symmetries, and takes these steps:

1. The problem's constructor takes it, and inputs.py lists it. `Kinds` says whether it may be complex or a matrix.
   `_status` in parts.py checks its traced numbers, and validity.py the values of its functions.
2. `named_term` in features.py names it. That keeps it from the uniform mesh, and sends the problem through terms.py.
3. terms.py adds it to p, q, w or s. If p or w then varies, `varying` must say so. If it acts on the slopes of channels
   on one axis, so must `couples_slopes`. The pencils, the estimates, the surveys and a checkpoint's fingerprint read
   only the coefficients, so they need no change.
"""

import dataclasses
from typing import Any, Self

from lsfjax._base.arrays import inside_jit, record, traced
from lsfjax._problem.channels import Symmetry
from lsfjax._problem.coordinates import RADIAL_POWERS
from lsfjax._problem.detection import symmetry_of
from lsfjax._problem.functions import Opaque, rewrite_error
from lsfjax._problem.geometry import geometry_of, with_bloch_phase, with_radial_weight
from lsfjax._problem.inputs import channels_of, inputs, shapes_of
from lsfjax._programs import differentiated_on_host

from .features import beyond_uniform, named_term
from .space import Space

__all__ = ["Operator"]


@record
class Operator(Space):
    """A problem made ready for one call, which gives its `coefficients` at points of any shape.

    Meshes are chosen by its `curve`, in which one real number a point stands for a potential that is complex or is a
    matrix of channels.
    """

    @classmethod
    def of(cls, problem: Any, if_real: Symmetry = Symmetry.HERMITIAN) -> Self:
        """`if_real` is the symmetry of a matrix of channels whose type is complex, but whose values are not."""
        if isinstance(problem, cls):
            return problem
        functions, numbers, axes, coordinates = given = inputs(problem)
        geometries, shapes = tuple(map(geometry_of, axes)), shapes_of(functions, numbers)
        if len(axes) > 1:
            geometries = tuple(with_bloch_phase(axis) if axis.wrap < 0 else axis for axis in geometries)
        elif coordinates:
            geometries = (differentiated_on_host(with_radial_weight, geometries[0], power=RADIAL_POWERS[coordinates]),)
        term, of_axes = named_term(given, shapes), ("mass", "coordinates") if len(axes) > 1 else ()
        channels = channels_of({name: shape for name, shape in shapes.items() if name not in of_axes})
        has_terms = bool(term or (len(axes) == 1 and shapes.get("ell")))
        settings = Symmetry.HERMITIAN, term or beyond_uniform(given), coordinates, channels, has_terms
        operator = cls(functions, numbers, geometries, (), *settings)
        for function in functions.values():
            if isinstance(function, Opaque) and (traced(operator) or inside_jit()):
                raise rewrite_error(function.name)
        potential = functions.get("potential") or functions.get("q")
        if len(axes) == 1 and potential and potential.is_complex:
            found = symmetry_of(potential, geometries[0], if_real) if potential.shape else Symmetry.COMPLEX_SYMMETRIC
            operator = dataclasses.replace(operator, symmetry=found)
        return dataclasses.replace(operator, channels=max(channels, 1)) if operator.couples_slopes else operator
