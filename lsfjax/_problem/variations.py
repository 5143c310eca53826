"""The derivatives of coefficients in whichever parameters are being differentiated, as functions of x.

A level's derivative is an integral over these functions, so a mesh must resolve them too. The tangents themselves
are not known in reverse mode. So each parameter is varied alone, or where there are many, in a few mixtures.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from lsfjax._base.arrays import Array, freeze, namespace, over_rows, record, static, traced
from lsfjax._base.modes import standard_modes
from lsfjax._programs import if_it_is_read

from .frobenius import Factored, SingularEnd
from .functions import Traced, directional
from .operator import Operator

_MOST_ALONE, _MIXTURES = 8, 4


class Differentiated(NamedTuple):
    """The leaves of a pytree that are being differentiated, and how many times over."""

    leaves: tuple[bool, ...]
    order: int
    same: tuple[int, ...] = ()  # for each leaf, the first one that is the very same number of the user's
    of_states: bool = True  # false if only first derivatives of the energies are read, which need no response

    def mask(self, tree: Any) -> Any:
        """The tree with True or False for each leaf."""
        return jax.tree.unflatten(jax.tree.structure(tree), self.leaves)


def when_differentiated(measure: Callable[..., Any], tree: Any, data: Any, otherwise: Any) -> Any:
    """`measure(differentiated, tree, data)` if any leaf of `tree` is being differentiated, and else `otherwise`.

    Under `jit` a traced leaf may or may not be differentiated later on, and only a derivative rule is told.
    So the measure is taken inside one. It gets frozen values, and must close over no array.
    """
    if not traced(tree):
        return otherwise
    first: dict[int, int] = {}
    same = tuple(
        first.setdefault(id(leaf), index) if traced(leaf) else index for index, leaf in enumerate(jax.tree.leaves(tree))
    )
    nothing = Differentiated((False,) * len(same), 0, same)
    return _measured(measure, nothing, tree, freeze(data), freeze(otherwise))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _measured(measure: Callable[..., Any], seen: Differentiated, tree: Any, data: Any, otherwise: Any) -> Any:
    if not seen.order:
        return otherwise

    def measured(tree: Any, data: Any, otherwise: Any) -> Any:
        return jax.tree.map(_like, measure(seen, tree, data), otherwise)

    with standard_modes():
        return if_it_is_read(measured, *freeze((tree, data)), otherwise, like=otherwise)


def _like(value: Array, pattern: Array) -> Array:
    return namespace(value).asarray(value, jax.dtypes.canonicalize_dtype(pattern.dtype))


def _measured_jvp(measure: Callable[..., Any], seen: Differentiated, primals: tuple, tangents: tuple) -> tuple:
    moving = [not isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents[0])]
    seen = seen._replace(leaves=tuple(map(max, seen.leaves, moving)), order=seen.order + any(moving))
    result = _measured(measure, seen, *primals)
    return result, jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), result)


_measured.defjvp(_measured_jvp, symbolic_zeros=True)


def how_differentiated(tree: Any, *, of_states: bool = True) -> Differentiated | None:
    """What is being differentiated in a tree whose values are known, as they are under `grad` alone."""
    found: list[Differentiated] = []

    def note(differentiated: Differentiated, *_: Any) -> Array:
        found.append(differentiated)
        return np.zeros(())

    when_differentiated(note, tree, None, np.zeros(()))
    return found[-1]._replace(of_states=of_states) if found else None


@record
class Variations:
    """Call it on x for the derivatives of a function, with the direction in the parameters as a first axis."""

    first: Traced
    second: Traced | None  # along one mixture of all the parameters
    directions: list[Array]  # for each varied leaf, one row a direction. The last is the mixture
    count: int = static()  # of the directions of `first`

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        tree: Any,
        differentiated: Differentiated,
        point: tuple[int, ...] | None = None,
        fixed: tuple = (),
    ) -> Self | None:
        """None if nothing is varied. `function(tree, x, *fixed)` takes one `point`, and must close over nothing.

        `tree` is a frozen operator or function.
        """
        leaves = jax.tree.leaves(tree)
        varied = tuple(index for index, moving in enumerate(differentiated.leaves) if moving)
        if not sum(np.size(leaves[index]) for index in varied):
            return None
        owners = [differentiated.same[index] if differentiated.same else index for index in varied]
        distinct, count = directions_of([leaves[index] for index in sorted(set(owners))])
        directions = [distinct[sorted(set(owners)).index(owner)] for owner in owners]

        def of_order(order: int) -> Traced:
            given = tree, fixed, [rows[0] for rows in directions]
            return Traced.of_tree(_derivative, given, point or tree.point, function, varied, order)

        return cls(of_order(1), of_order(2) if differentiated.order > 1 else None, directions, count)

    @property
    def are_matrices(self) -> bool:
        return any(result.ndim == 2 for result in self.first.program.results)

    def __call__(self, x: Array) -> Any:
        def towards(function: Traced, direction: list[Array]) -> Any:
            return function.with_arguments(direction)(x)

        parts = [over_rows(functools.partial(towards, self.first), [d[: self.count] for d in self.directions])]
        if self.second is not None:
            mixed = towards(self.second, [d[-1] for d in self.directions])
            parts.append(jax.tree.map(lambda values: values[None], mixed))
        return jax.tree.map(lambda *values: namespace(values).concatenate(values), *parts)


def _derivative(given: tuple, x: Array, function: Callable[..., Any], varied: tuple[int, ...], order: int) -> Any:
    tree, fixed, direction = given
    leaves, structure = jax.tree.flatten(tree)

    def value(values: list[Array]) -> Any:
        replaced = dict(zip(varied, values, strict=True))
        return function(
            jax.tree.unflatten(structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]), x, *fixed
        )

    along: Callable[..., Any] = value
    for _ in range(order):
        along = functools.partial(directional, along, direction=direction, reverse_only=tree.reverse_only)
    return along([leaves[index] for index in varied])


def variations_of(
    operator: Operator, differentiated: Differentiated, ends: tuple[SingularEnd, ...] = ()
) -> Variations | None:
    """The variations of the coefficients, with the powers at `ends` factored out.

    The domain is held still. But on several axes the points move with it, as the mesh's do.
    """
    return Variations.of(_coefficients, operator, in_a_still_domain(operator, differentiated), fixed=(ends,))


def _coefficients(operator: Operator, x: Array, ends: tuple[SingularEnd, ...]) -> Any:
    return Factored.of(operator, ends)(x) if operator.dims == 1 else operator.coefficients(operator.carried(x)).q


def in_a_still_domain(operator: Operator, differentiated: Differentiated) -> Differentiated:
    mask = differentiated.mask(operator)
    if operator.dims == 1:
        mask = dataclasses.replace(mask, geometries=jax.tree.map(lambda _: False, mask.geometries))
    return differentiated._replace(leaves=tuple(jax.tree.leaves(mask)))


def off_axis_variations(operator: Operator, differentiated: Differentiated) -> Callable[[Array, Array], Any] | None:
    """The variations of `Operator.off_axis`, as a function of its arguments."""
    variations = Variations.of(_off_axis, operator, in_a_still_domain(operator, differentiated), (4,))
    if variations is None:
        return None
    return lambda z, held: variations(namespace(z, held).stack([z.real, z.imag, held.real, held.imag], axis=-1))


def _off_axis(operator: Operator, parts: Array) -> Any:
    return operator.off_axis(parts[0] + 1j * parts[1], parts[2] + 1j * parts[3])


def directions_of(leaves: list[Array]) -> tuple[list[Array], int]:
    """The directions of `Variations`. Each parameter moves in proportion to its size, or by one if it is zero."""
    sizes = [int(np.size(leaf)) for leaf in leaves]
    total = sum(sizes)
    rows, directions = _unit_directions(total), []
    for leaf, part in zip(leaves, np.split(rows, np.cumsum(sizes)[:-1], axis=1), strict=True):
        xp = namespace(leaf)
        size = xp.where(leaf == 0, 1.0, xp.abs(leaf))
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
        directions.append(xp.asarray(part.reshape(len(rows), *np.shape(leaf)) * size[None], dtype))
    return directions, total if total <= _MOST_ALONE else _MIXTURES


@functools.lru_cache(maxsize=8)
def _unit_directions(total: int) -> np.ndarray:
    mixtures = np.random.default_rng(0).uniform(0.5, 1.5, (_MIXTURES, total))
    mixtures *= np.random.default_rng(1).choice([-1, 1], mixtures.shape)
    return np.vstack([np.eye(total), mixtures[:1]]) if total <= _MOST_ALONE else mixtures
