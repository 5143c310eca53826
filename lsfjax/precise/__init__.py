"""Levels to any number of digits. Needs the `precise` extra. Nothing here is traced or differentiated."""

from lsfjax._base.errors import import_extra

import_extra("mpmath")
import_extra("flint", "python-flint")

from ._solve import MAX_DIGITS, PreciseLevels, solve  # noqa: E402

__all__ = ["MAX_DIGITS", "PreciseLevels", "solve"]
