"""The conditions at the ends of a domain."""

from collections.abc import Sequence
from typing import Any

from lsfjax._base import checks
from lsfjax._base.arrays import Array, traced

from .immutable import Immutable


class Robin(Immutable):
    """The boundary condition a y + b p y' = 0. The derivative is along x at either end, not outwards."""

    a: Array
    b: Array

    def __init__(self, a: Array, b: Array) -> None:
        vars(self).update(a=checks.number("Robin's a", a), b=checks.number("Robin's b", b))
        if not traced(self) and self.a == self.b == 0:
            raise ValueError("Robin needs a or b to be non-zero, got a = b = 0.")

    def __repr__(self) -> str:
        return f"Robin({self.a}, {self.b})"


class Bloch(Immutable):
    """The condition psi(x + T) = exp(i k T) psi(x), where the domain is one cell of length T.

    >>> free = lsf.Schrodinger(lambda x: 0.0, mass=0.5, domain=(0, 1), boundary=Bloch(0.5))
    >>> float(lsf.solve(free, 1).energies[0].round(10))
    0.25
    """

    k: Array

    def __init__(self, k: Array) -> None:
        vars(self).update(
            k=checks.number(
                "Bloch's k", k, several="On several axes, give each axis its own: boundary=[Bloch(kx), Bloch(ky)]."
            )
        )

    def __repr__(self) -> str:
        return f"Bloch({self.k})"


Condition = str | Robin
Boundary = Condition | Bloch | Sequence[Condition]


def checked_boundary(boundary: Any, ends: tuple[Array | None, ...]) -> str | Bloch | tuple[Condition, ...]:
    finite = [end is not None for end in ends]
    if isinstance(boundary, Bloch) or (isinstance(boundary, str) and boundary in ("periodic", "antiperiodic")):
        if not all(finite):
            raise ValueError(f"boundary={boundary!r} needs a finite domain, got an infinite end.")
        return boundary
    single = isinstance(boundary, str | Robin)
    conditions = (boundary, boundary) if single else checks.pair("boundary", boundary)
    for condition, is_finite in zip(conditions, finite, strict=True):
        if not isinstance(condition, Robin) and condition not in ("dirichlet", "neumann"):
            raise ValueError(
                "boundary must be 'periodic', 'antiperiodic', a Bloch, or 'dirichlet', 'neumann' or a Robin for "
                f"both ends or for each, got {boundary!r}."
            )
        if condition != "dirichlet" and not (is_finite or (single and any(finite))):
            raise ValueError(
                f"Solutions decay at an infinite end, so boundary must be 'dirichlet' there, got {boundary!r}."
            )
    return tuple(c if is_finite else "dirichlet" for c, is_finite in zip(conditions, finite, strict=True))
