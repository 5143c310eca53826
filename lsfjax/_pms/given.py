"""The paper's mesh at the user's N, in the box that `L` and `center` ask for."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, namespace, traced
from lsfjax._base.errors import first_failure, raise_if_known
from lsfjax._mesh import Grid
from lsfjax._mesh.wanted import BOUND, DEFAULT_LEVELS, Window
from lsfjax._problem.operator import Operator
from lsfjax._programs import differentiated_on_host, part_of

from . import one_length, several_lengths
from .boxes import Boxes
from .fitted_box import fitted_box
from .trace import Trace


def pms_lengths(
    boxes: Boxes, modified: bool = False, basis: str = "lsf", given: list[Array | None] | None = None
) -> tuple[Array, Array]:
    """The lengths at which the trace is least, and a status.

    On several axes, those that are `given` stay, and one that would cross the domain's end stops there.
    """
    operator, given, held = boxes.operator, given or [None] * len(boxes.sizes), None
    frozen = Trace(
        boxes._replace(operator=operator.without_derivatives(), places=freeze(boxes.places)), modified, basis
    )
    limits = boxes.each(place.longest if L is None else L for place, L in zip(boxes.places, given, strict=True))
    if not operator.point:
        root, status = one_length.log_length(frozen)
    elif (free := np.array([L is None for L in given]) & ~operator.rings).any():
        root, held, status = several_lengths.log_lengths(frozen, freeze(limits), free)
    else:
        return limits, 0
    if not traced(status) and (status != 0 or not traced(operator, boxes.places, limits)):
        return namespace(root).exp(root), status
    arguments, settings = (operator, boxes.traced_N, boxes.places, limits, held), (tuple(boxes.sizes), modified, basis)
    return differentiated_on_host(_moving, root, *arguments, values=_still, settings=settings), status


def _still(root: Array, *_: Any, **__: Any) -> Array:
    return np.exp(root)


def _moving(
    root: Array, operator: Operator, traced_N: Array, places: list, limits: Array, held: Array, *, settings: tuple
) -> Array:
    sizes, modified, basis = settings
    trace = Trace(Boxes(operator, list(sizes), traced_N, places), modified, basis)
    if operator.point:
        return jnp.exp(several_lengths.with_derivatives(trace, root, limits, held))
    return jnp.exp(one_length.with_derivatives(trace, root))


def given_grid(
    operator: Operator, levels: range | Window | None, N: Any, L: Any, center: Any, max_N: Any
) -> tuple[Grid, Array]:
    """The mesh and a status. An axis with neither a length nor a center fills its domain, if that is finite."""
    remedy = "Leave out N, or under jit and vmap pass the mesh of an earlier result."
    boxes = Boxes.of(operator, N, center, max_N, remedy)
    rule = checks.choice("L, if not a number,", L, ["pms", "modified", "auto"]) if isinstance(L, str) else None
    if rule == "auto":
        edges, status = _fitted_edges(boxes, levels, center)
    else:
        lengths, status = [None] * operator.dims if rule else boxes.lengths(L), 0
        if not rule:
            for index, (axis, at) in enumerate(zip(operator.geometries, boxes.per_axis("center", center), strict=True)):
                if lengths[index] is None and at is None and all(axis.finite):
                    lengths[index] = boxes.places[index].longest
        if any(one is None for one in lengths):
            found, status = pms_lengths(boxes, rule == "modified", given=lengths)
            raise_if_known(status)
            lengths = [part_of(found, axis) for axis in range(operator.dims)] if operator.point else [found]
        edges, failed = boxes.edges(lengths)
        status = first_failure(status, failed)
    return Grid.of(operator, *boxes.axes(edges)), status


def _fitted_edges(boxes: Boxes, levels: range | Window | None, center: Any) -> tuple[Array, Array]:
    if boxes.operator.point:
        raise ValueError("L='auto' takes one coordinate only. For several axes, use 'pms' or numbers, or leave out N.")
    if isinstance(levels, Window) and levels != BOUND:
        raise ValueError(
            "L='auto' fits the box to a number of levels, so it cannot take window. Pass a range, or leave out N."
        )
    (size,), (place,) = boxes.sizes, boxes.places
    count = size if levels == BOUND else min(levels.stop if isinstance(levels, range) else DEFAULT_LEVELS, size - 1)
    edges, status = fitted_box(boxes.operator, boxes.intervals[0], count, None if center is None else place.anchor)
    # The box is held fixed, but a wall on an end of the domain moves with that end.
    ends = boxes.operator.ends[0]
    return [namespace(edges, ends).where(edges == ends, ends, edges)], status
