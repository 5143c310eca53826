"""Levels to any number of digits. Needs the `precise` extra. Nothing here is traced or differentiated."""

from lsfjax._base.errors import import_extra

for _module in ("mpmath", "flint"):
    import_extra(_module, "mpmath", "python-flint")

from ._solve import MAX_DIGITS, PreciseLevels, solve  # noqa: E402

__all__ = ["MAX_DIGITS", "PreciseLevels", "solve"]
