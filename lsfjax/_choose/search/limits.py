"""How large a mesh the search may make, and the problems that it refuses as too large."""

from lsfjax._discrete.elements.grid import largest_N
from lsfjax._discrete.elements.polynomials import DEGREE
from lsfjax._eigen import MOST_UNKNOWNS, NEEDS_KERNELS, most_unknowns, refuse_too_many

# The default limit on N: a second's work, or more where the first layout is large already.
_DEFAULT, _DEFAULT_IF_DENSE = 2**16, 2048
_ROOM_TO_REFINE = 4
_LEAST_POINTS_A_LEVEL = 6


def default_max_N(levels: range, elements: float, channels: int) -> int:
    """For a first layout of so many elements."""
    least = _DEFAULT if most_unknowns() == MOST_UNKNOWNS else _DEFAULT_IF_DENSE
    least = max(_DEFAULT // channels**2 // 2, _DEFAULT_IF_DENSE) if channels else least
    for_layout = _ROOM_TO_REFINE * DEGREE * int(elements)
    return min(max(least, DEGREE * levels.stop, for_layout), largest_N(channels))


def remedy_for(max_N: int, channels: int) -> str:
    if max_N < largest_N(channels):
        return "Raise it, and list any jump or kink in `breakpoints`."
    if channels or max_N == MOST_UNKNOWNS:
        return "Loosen rtol, and list any jump or kink in `breakpoints`."
    return NEEDS_KERNELS


def refuse_too_high(levels: range) -> None:
    refuse_too_large(_LEAST_POINTS_A_LEVEL * levels.stop / DEGREE, f"Level {levels[-1]}", "Ask for lower levels.")
    if levels.stop >= most_unknowns():
        raise ValueError(f"Level {levels[-1]} needs more than {most_unknowns()} unknowns. {NEEDS_KERNELS}")
    refuse_too_many(_LEAST_POINTS_A_LEVEL * levels.stop, levels.stop - levels.start)


def refuse_too_large(elements: float, what: str, remedy: str) -> None:
    if DEGREE * elements > MOST_UNKNOWNS:
        raise ValueError(
            f"{what} needs some {DEGREE * elements:.2g} unknowns, and a mesh may have at most {MOST_UNKNOWNS}. {remedy}"
        )
