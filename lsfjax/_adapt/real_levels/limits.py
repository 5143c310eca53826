"""How large a mesh the search may make, and the problems that it refuses as too large."""

from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._eigen import MOST_UNKNOWNS, refuse_too_many
from lsfjax._mesh.grid import largest_N

# The default limit on N: a second's work, or more where the first layout is large already.
_DEFAULT, _LEAST_DEFAULT = 2**16, 2048
_ROOM_TO_REFINE = 4
_LEAST_POINTS_A_LEVEL = 6


def default_max_N(levels: range, elements: float, channels: int) -> int:
    """The limit on N for a problem whose first layout has so many elements."""
    least = max(_DEFAULT // channels**2 // 2, _LEAST_DEFAULT) if channels else _DEFAULT
    for_layout = _ROOM_TO_REFINE * DEGREE * int(elements)
    return min(max(least, DEGREE * levels.stop, for_layout), largest_N(channels))


def refuse_too_high(levels: range) -> None:
    refuse_too_large(_LEAST_POINTS_A_LEVEL * levels.stop / DEGREE, f"Level {levels[-1]}", "Ask for lower levels.")
    refuse_too_many(_LEAST_POINTS_A_LEVEL * levels.stop, levels.stop - levels.start)


def refuse_too_large(elements: float, what: str, remedy: str) -> None:
    if DEGREE * elements > MOST_UNKNOWNS:
        raise ValueError(
            f"{what} needs some {DEGREE * elements:.2g} unknowns, and a mesh may have at most {MOST_UNKNOWNS}. {remedy}"
        )
