"""Levels to any number of digits. Needs the `precise` extra. Nothing here is traced or differentiated."""

from .._errors import import_extra

import_extra("mpmath", "precise")
import_extra("flint", "precise")

from ._solve import MAX_DIGITS, PreciseLevels, solve  # noqa: E402

__all__ = ["MAX_DIGITS", "PreciseLevels", "solve"]
