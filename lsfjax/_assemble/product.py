"""The weak form on a product of any axes, which takes every problem of several axes that collocation cannot.

It is never held as a matrix. States are carried to the quadrature points one axis at a time, multiplied by the
coefficients there, and carried back. With D_i = d_i + i s_i, the pencil is

    A = sum of (D_i phi)^H p_ij D_j psi + phi^H q psi,    M = sum of phi^H w psi.

A vector holds the points in C order, with any channels last. A function that touches a hard wall keeps its place in the
vector, and is held at zero.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lsfjax._axes import EvenAxis, ProductAxis
from lsfjax._axes.interface import Quadrature
from lsfjax._axes.lattice import along_each, from_points, lattice, outer_product, to_points
from lsfjax._base.arrays import Array, adjoint, eps, freeze, namespace, record, scrambled, squared, static
from lsfjax._base.errors import Status, first_failure, flag, raise_if_known
from lsfjax._base.hermitian import diagonal
from lsfjax._base.shapes import Levels
from lsfjax._eigen import Block, Eigenpairs, differentiable_values, iterative_resolvent, lowest_iteratively
from lsfjax._problem.channels import Symmetry, hermitian_part, on_all, symmetry_status
from lsfjax._problem.operator import Operator
from lsfjax._problem.terms import Form
from lsfjax._programs import differentiated_on_host, staged

from .curved import blurred_form
from .frame import Features, Frame, frame_of
from .interface import Assembled, Scale
from .separable import Modes
from .tensor import block_size, refuse_too_large, with_earlier

_HIGHEST = 1e30  # A potential above this many kinetic energies is a hard wall.
_START_FILTER = 3  # A state's share of the start falls as this power of its energy.


class Loads(NamedTuple):
    """Values at the quadrature points, with the axes (channel, column, point, point, ...)."""

    value: Array
    slopes: Sequence[Array]


@record
class Product:
    """The coefficients include the weights of the quadrature, and have any indices of channels in front."""

    axes: tuple[ProductAxis, ...]
    frame: Frame
    rules: tuple[Quadrature, ...]
    p: tuple[tuple[Array | None, ...], ...]  # None off the diagonal, unless it is a whole tensor
    q: Array
    w: Array
    shifts: tuple[Array, ...]
    faces: tuple[Array | None, ...]  # for each axis, what Robin's condition adds at its two ends
    free: Array  # 1 for each function that touches no hard wall
    channels: int = static()
    wanted: int = static()  # levels
    oversampling: float = static()
    coordinates: str = static()

    is_standard = False

    @property
    def scale(self) -> Scale:
        return self.frame.scale

    @property
    def gaps(self) -> Array:
        return self.frame.gaps

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes)

    @property
    def rows(self) -> int:
        return math.prod(self.shape) * max(self.channels, 1)

    @property
    def weights(self) -> Array:
        return outer_product([rule.weights for rule in self.rules])

    @property
    def norm(self) -> Array:
        """Slopes are taken before they are squared, so short elements add no rounding to a level."""
        return 1.0 * sum(axis.N for axis in self.axes) + abs(self.scale.floor / self.scale.unit)

    def form_at(self, operator: Operator, x: Array) -> Form:
        return blurred_form(operator, x, self.frame.features.blur, self.frame.ceiling)

    def with_coefficients(self, form: Form, is_wall: Array) -> "Product":
        """The same mesh with other samples at its points, in the user's units. They are dropped in the hard walls."""
        xp, (p, q, w, shifts), (floor, unit) = namespace(self, form), form, self.scale
        dims, weights = range(len(self.axes)), self.weights

        def in_front(matrices: Array) -> Array:
            return xp.where(is_wall, 0.0, xp.moveaxis(matrices, (-2, -1), (0, 1)) if self.channels else matrices)

        def stiffness(i: int, j: int) -> Array | None:
            if p.ndim == w.ndim + 1 and i != j:
                return None
            return xp.where(is_wall, 0.0, p[..., i, j] if p.ndim > w.ndim + 1 else p[..., i]) * (weights / unit)

        q = hermitian_part(q) - on_all(floor * w, q) if self.channels else q - floor * w
        return dataclasses.replace(
            self,
            p=tuple(tuple(stiffness(i, j) for j in dims) for i in dims),
            q=in_front(q) * (weights / unit),
            w=xp.where(is_wall, 0.0, w) * weights,
            shifts=tuple(map(in_front, shifts)),
        )

    def columns(self, vectors: Array) -> Array:
        """The vectors with one axis for each of the mesh's, and then the columns of `columns.py`."""
        return vectors.reshape(*self.shape, -1)

    def _carried(self, vectors: Array, tables: Sequence[Array], slopes: Sequence[Array] = ()) -> list[Array]:
        found = to_points(self.columns(vectors) * self.free[..., None], tables, slopes)
        return [part.reshape(max(self.channels, 1), -1, *part.shape[1:]) for part in found]

    def _gathered(self, loads: Sequence[Array], tables: Sequence[Array], slopes: Sequence[Array] = ()) -> Array:
        found = from_points([part.reshape(-1, *part.shape[2:]) for part in loads], tables, slopes)
        return (found * self.free[..., None]).reshape(self.rows, -1)

    @property
    def _tables(self) -> tuple[list[Array], list[Array]]:
        return [rule.values for rule in self.rules], [rule.slopes for rule in self.rules]

    def fields(self, vectors: Array) -> Loads:
        """The states and their covariant slopes."""
        value, *slopes = self._carried(vectors, *self._tables)
        if self.shifts:
            slopes = [slope + 1j * acting(shift, value) for slope, shift in zip(slopes, self.shifts, strict=True)]
        return Loads(value, slopes)

    def fluxes(self, fields: Loads) -> list[Array]:
        return [
            _total(p * slope for p, slope in zip(row, fields.slopes, strict=True) if p is not None) for row in self.p
        ]

    def tested(self, source: Array, fluxes: Sequence[Array]) -> Array:
        """The sums of the `source` times each function, and of the `fluxes` times its covariant slopes."""
        return self._gathered([source + self.through_shifts(fluxes) if self.shifts else source, *fluxes], *self._tables)

    def through_shifts(self, fluxes: Sequence[Array]) -> Array:
        """The part of the covariant slopes' adjoint that has no derivative."""
        adjoints = [shift.conj().swapaxes(0, 1) if self.channels else shift.conj() for shift in self.shifts]
        return -1j * _total(map(acting, adjoints, fluxes))

    def on_faces(self, vectors: Array) -> Array:
        """What Robin's conditions add to A V."""
        total: Any = 0.0
        for index, (axis, face) in enumerate(zip(self.axes, self.faces, strict=True)):
            if face is not None:
                tables = [*self._tables[0]]
                tables[index] = np.eye(axis.count)[[0, -1]] / axis.cells**0.5
                total = total + self._gathered([face * self._carried(vectors, tables)[0]], tables)
        return total

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        fields = self.fields(vectors)
        product = self.tested(acting(self.q, fields.value), self.fluxes(fields))
        weighted = (
            self._gathered([self.w * fields.value], self._tables[0]) if self.coordinates else self.weighted(vectors)
        )
        return product + self.on_faces(vectors), weighted

    def weighted(self, vectors: Array) -> Array:
        """M V."""
        if self.coordinates:
            return self._gathered([self.w * self._carried(vectors, self._tables[0])[0]], self._tables[0])
        masses = [adjoint(rule.values) * rule.weights @ rule.values for rule in self.rules]
        free = self.free[..., None]
        return (along_each(masses, self.columns(vectors) * free) * free).reshape(vectors.shape)

    def resolvent(self, pairs: Eigenpairs) -> Callable[[Array], Array]:
        return iterative_resolvent(self, Modes.of(self), pairs, self.wanted)


def acting(f: Array, values: Array) -> Array:
    """A number at each point, or a matrix of channels in front, times the states there."""
    if f.ndim < values.ndim:
        return f * values
    return namespace(f, values).einsum("ab...,bk...->ak...", f, values)


def _total(terms: Any) -> Array:
    first, *rest = terms
    return sum(rest, first)


@staged
def lowest_block(pencil: Product, earlier: Array | None, accuracy: Array | None, ceiling: Array, *, size: int) -> Block:
    """`earlier` holds a block of states from another mesh, to start from."""
    modes, accuracy = Modes.of(pencil), eps() ** 0.6 if accuracy is None else accuracy
    start = _start(pencil, modes, 2 * size)
    start = start.astype(namespace(pencil).result_type(start, pencil.q, *[1j] * len(pencil.shifts)))
    return lowest_iteratively(pencil, modes, with_earlier(pencil, start, earlier), pencil.wanted, accuracy, ceiling)


def _start(pencil: Product, preconditioner: Modes, count: int) -> Array:
    """Random vectors, made mostly of the lowest states."""
    xp, shifts = namespace(pencil), np.ones(count)
    sizes = along_each([squared(rule.values).T for rule in pencil.rules], pencil.w)
    vectors = scrambled(xp, pencil.rows, count) * xp.repeat(xp.sqrt(sizes).ravel(), max(pencil.channels, 1))[:, None]
    for _ in range(_START_FILTER - 1):
        vectors = pencil.weighted(preconditioner.shifted(vectors, shifts))
    return preconditioner.shifted(vectors, shifts)


def assemble(operator: Operator, axes: tuple[ProductAxis, ...], levels: int, features: Features) -> Assembled:
    rows = math.prod(axis.count for axis in axes) * max(operator.channels, 1)
    refuse_too_large([axis.N for axis in axes], rows, block_size(levels, rows))
    if math.prod(axis.N - 1 for axis in axes) * max(operator.channels, 1) < 3 * block_size(levels, rows):
        raise ValueError(f"A mesh of {rows} unknowns is too small for {levels} levels of this problem. Raise N.")
    known, status = _known_pencil(operator.without_derivatives(), freeze(axes), levels, freeze(features))
    raise_if_known(status)

    def with_derivatives(pairs: Eigenpairs) -> tuple[Product, Levels]:
        def values(*_: Any, **__: Any) -> tuple[Product, Levels]:
            return known, known.scale.floor + known.scale.unit * pairs.values

        if namespace(operator, axes) is np:
            return values()
        return differentiated_on_host(
            _with_derivatives, operator, axes, known.frame, pairs, values=values, levels=levels
        )

    return Assembled(known, status, with_derivatives)


def _with_derivatives(
    operator: Operator, axes: tuple[ProductAxis, ...], frame: Frame, pairs: Eigenpairs, *, levels: int
) -> tuple[Product, Levels]:
    pencil = pencil_in(frame, operator, axes, levels)
    return pencil, frame.scale.floor + frame.scale.unit * differentiable_values(pencil, pairs)


def _known_pencil(
    operator: Operator, axes: tuple[ProductAxis, ...], levels: int, features: Features
) -> tuple[Product, Array]:
    rules = tuple(axis.quadrature() for axis in axes)
    x = lattice([rule.x for rule in rules])
    status, form = operator.status_at(x), operator.form(x)
    frame, finite = frame_of(operator, axes, rules, form, levels, features)
    is_even = np.array([[isinstance(axis, EvenAxis)] for axis in axes])
    status = flag(~(is_even & frame.open_ends).any(), Status.INVALID_INPUT, flag(finite, Status.NOT_FINITE, status))
    if operator.functions["potential"].shape:
        energy = frame.scale.unit * form.w[..., None, None]
        status = first_failure(status, symmetry_status(Symmetry.HERMITIAN, form.q, x, energy))
    form = form if features.blur is None else blurred_form(operator, x, features.blur, frame.ceiling)
    return _pencil(frame, operator, axes, rules, x, form, levels, 1.0), status


def pencil_in(
    frame: Frame, operator: Operator, axes: tuple[ProductAxis, ...], levels: int, oversampling: float = 1.0
) -> Product:
    rules = tuple(axis.quadrature(oversampling) for axis in axes)
    x = lattice([rule.x for rule in rules])
    return _pencil(
        frame,
        operator,
        axes,
        rules,
        x,
        blurred_form(operator, x, frame.features.blur, frame.ceiling),
        levels,
        oversampling,
    )


def _pencil(
    frame: Frame,
    operator: Operator,
    axes: tuple[ProductAxis, ...],
    rules: tuple[Quadrature, ...],
    x: Array,
    form: Form,
    levels: int,
    oversampling: float,
) -> Product:
    faces = tuple(_face(operator, axes, rules, frame, index) for index in range(len(axes)))
    settings = operator.channels, levels, oversampling, operator.coordinates
    return dataclasses.replace(_weighted(axes, frame, rules, x, form, settings=settings), faces=faces)


@staged
def _weighted(
    axes: tuple[ProductAxis, ...], frame: Frame, rules: tuple[Quadrature, ...], x: Array, form: Form, *, settings: tuple
) -> Product:
    (_, q, w, shifts), (floor, unit), dims = form, frame.scale, len(axes)
    channels = settings[0]
    height = freeze((diagonal(q).min(axis=-1) if channels else q) / w)
    is_wall = height - floor > _HIGHEST * unit
    free = along_each([1.0 * (abs(freeze(rule.values)).T > 0) for rule in rules], 1.0 * is_wall) == 0
    for index, axis in enumerate(axes):
        if not (axis.ring or isinstance(axis, EvenAxis)):
            place = np.arange(axis.count).reshape(-1, *[1] * (dims - 1 - index))
            free = free & (frame.open_ends[index, 0] | (place > 0)) & (frame.open_ends[index, 1] | (place < axis.N))
    if frame.gauge is not None:
        added = frame.gauge.gradient(x)
        added = [on_all(added[..., i], q) if channels else added[..., i] for i in range(dims)]
        form = form._replace(shifts=tuple(one + more for one, more in zip(shifts, added, strict=True)))
    empty = Product(axes, frame, rules, (), None, None, (), (), 1.0 * free, *settings)
    return empty.with_coefficients(form, is_wall)


def _on_ends(rules: Sequence[Quadrature], index: int, places: Array) -> Array:
    return lattice([places if axis == index else rule.x for axis, rule in enumerate(rules)])


def _face(
    operator: Operator, axes: tuple[ProductAxis, ...], rules: tuple[Quadrature, ...], frame: Frame, index: int
) -> Array | None:
    """The condition a psi + b p dpsi/dn = 0 adds a / b times the integral of the state's square over the end."""
    geometry, axis = operator.geometries[index], axes[index]
    if not any(geometry.robin) or isinstance(axis, EvenAxis):
        return None
    xp, (a, b), ends, inner = (
        namespace(operator, axes, frame),
        geometry.conditions.T,
        np.array([0, -1]),
        np.array([1, -2]),
    )
    counts = frame.open_ends[index] & (b != 0)
    strengths = xp.where(counts, np.array([-1, 1]) * a / xp.where(counts, b, 1.0), 0.0) / frame.scale.unit
    places = axis.edges[ends] + 8 * eps() * (axis.edges[inner] - axis.edges[ends])
    area = operator.area(_on_ends(rules, index, places), index)
    weights = outer_product([strengths if other == index else rule.weights for other, rule in enumerate(rules)])
    return weights * xp.where(xp.isfinite(area), area, 0.0)
