"""The working precision, which mpmath and flint each keep for the whole process.

A context of our own would not do, since the user's potential calls mpmath's global functions.
"""

import contextlib
import threading
from collections.abc import Iterator

import flint
import mpmath

_TURN = threading.RLock()  # a potential may itself call `solve`


@contextlib.contextmanager
def working_digits(digits: int) -> Iterator[None]:
    """Set both precisions, and put them back afterwards. Other threads wait for their turn."""
    with _TURN, mpmath.workdps(digits):
        before, flint.ctx.prec = flint.ctx.prec, mpmath.mp.prec
        try:
            yield
        finally:
            flint.ctx.prec = before


def require_digits(digits: int) -> None:
    """Code outside `working_digits` waits for no turn, and may have lowered a precision."""
    if min(mpmath.mp.dps, flint.ctx.dps) < digits:
        raise RuntimeError(
            f"The precision of mpmath or flint fell below {digits} digits during precise.solve. Set it neither in "
            "the potential nor in another thread while a solve runs: pass `digits` instead."
        )
