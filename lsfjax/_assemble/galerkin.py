"""The weak form on an axis of elements, which takes every problem that the uniform mesh cannot.

With the functions phi_i of `polynomials.py`, each element adds a block to

    A_ij = integral of (p phi_i' phi_j' + q phi_i phi_j),    M_ij = integral of w phi_i phi_j,

and a Robin condition or a delta function adds a number to A at its edge. On a complex path the same integrals hold,
since the samples of p, q and w then include its Jacobian. A q that acts on slopes too, as in slope_terms.py, adds the
integrals of its other blocks to A.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from lsfjax._axes import Elements
from lsfjax._axes.elements import polynomials as poly
from lsfjax._axes.elements.path import OUTWARDS, Path
from lsfjax._axes.elements.rules import WEIGHTED_TERMS, ElementRule
from lsfjax._base.arrays import Array, added_up, adjoint, eps, freeze, in_blocks, namespace, record, static
from lsfjax._base.errors import first_failure, raise_if_known
from lsfjax._base.ordered import places_in, search_sorted
from lsfjax._eigen import Blocks, Chain, Eigenpairs, Shift, differentiable_values
from lsfjax._problem import slope_terms
from lsfjax._problem.channels import Symmetry
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.coordinates import RADIAL_POWERS
from lsfjax._problem.frobenius import NO_FACTOR, Factor, Factored
from lsfjax._problem.geometry import Deltas, Geometry
from lsfjax._problem.operator import Operator
from lsfjax._problem.slope_terms import on_values
from lsfjax._programs import staged

from .columns import by_channel, summed
from .interface import Assembled, Rule, Scale
from .phase import Phase
from .sampling import sample, sample_phase

_GRADED = 0.2 ** np.arange(12)
_CORNERS = np.eye((poly.DEGREE + 1) ** 2)[[0, poly.DEGREE + 2]]  # These pick each hat's entry with itself.
_FROM_THE_BOTTOM = 32  # Up to this index the lower levels are solved too, since they fix the signs of the states.
_OFF_THE_LEVELS = 0.013 + 0.037j  # A shift by this share of the levels' scale lies on no symmetry of the spectrum.
_FRINGE = 0.2  # This share of the last element that a state reaches holds about two e-folds of its decay.


def _legendre(from_left: Array, from_right: Array) -> Array:
    return poly.legendre((from_left - from_right) / 2, WEIGHTED_TERMS)


def _slopes(from_left: Array, from_right: Array) -> Array:
    return poly.slopes((from_left - from_right) / 2)


@record
class Galerkin:
    edges: Array
    samples: Coefficients  # one row an element, at the points of the rule
    chain: Chain
    point_terms: Array  # what a Robin condition or a delta function adds to A at each edge
    open_walls: Array
    factor: Factor  # the states are this times the polynomials, and `samples` belongs to those
    rule: ElementRule = static()
    symmetry: Symmetry = static()
    path: Path | None = None
    slivers: Array | None = None  # the length at each end of each element that the rule does not account for
    couples_slopes: bool = dataclasses.field(default=False, metadata={"static": True})
    point_couplings: Array | None = None  # a matrix of channels that each edge adds to A, besides its `point_terms`
    gauge: Phase | None = None  # the states are its factor times those of the matrices
    bloch_factor: Array | None = None
    is_scalar: bool = dataclasses.field(default=False, metadata={"static": True})  # though it has one channel
    radial_power: int = dataclasses.field(default=0, metadata={"static": True})  # of x, in w

    is_standard, scale = False, Scale(0.0, 1.0)
    order = poly.DEGREE + WEIGHTED_TERMS // 2

    @property
    def channels(self) -> int:
        return 0 if self.chain.coupling is None else self.chain.channels

    @property
    def spare_degree(self) -> int:
        return self.rule.spare_degree

    @property
    def periodic(self) -> bool:
        return self.chain.phase is not None

    @property
    def phase(self) -> Array | None:
        return self.chain.phase if self.chain.is_complex else None

    @property
    def hard_walls(self) -> Array:
        return 1 - self.chain.free

    @property
    def half(self) -> Array:
        return (self.edges[1:] - self.edges[:-1]) / 2

    @property
    def points(self) -> Array:
        return self.rule.points(self.edges).ravel()

    @property
    def smooth_between(self) -> Array:
        """The edges, and points that close in on the ends if a power is factored out."""
        edges, half = self.edges, self.half
        graded = [edges[0] + half[0] * _GRADED, edges[-1] - half[-1] * _GRADED] if self.factor.places else []
        return namespace(self).concatenate([edges, *graded])

    def only_on(self, vectors: Array, kept: Array) -> Array:
        """The vectors with each column set to zero on the elements where `kept` is false for it."""
        xp = namespace(self, vectors)
        at_edges = xp.concatenate([kept[:1], kept[1:] & kept[:-1], kept[-1:]])
        kept = xp.concatenate([at_edges, xp.repeat(kept, poly.DEGREE - 1, axis=0)])
        return xp.where(xp.repeat(kept, self.channels, axis=0) if self.channels else kept, vectors, 0.0)

    def local(self, vectors: Array) -> Array:
        return self.chain.local(vectors)

    def apply(self, vectors: Array) -> tuple[Array, Array]:
        return self.chain.apply(vectors)

    def resolvent(self, pairs: Eigenpairs) -> Callable[[Array], Array]:
        if self.symmetry.has_complex_levels:
            return self.blocks().resolvent(pairs)
        return self.chain.resolvent(pairs.values, pairs.resolution)

    def eigenpairs(self, wanted: range) -> tuple[int, Array, Array]:
        first = first_solved(wanted, self.channels)
        return first, *_eigenpairs(self.chain, first=first, count=wanted.stop - first)

    def count_below(self, energies: Array) -> Array:
        return self.chain.count_below(energies)

    def blocks(self) -> Blocks:
        return self.chain.blocks()

    @property
    def start(self) -> tuple[Array, Array]:
        shift, step = self.chain.shift
        return shift + _OFF_THE_LEVELS * step, step

    def in_padding(self, vectors: Array) -> Array:
        return np.False_

    def at_walls(self, vectors: Array) -> tuple[Coefficients, Array]:
        ends = np.array([0, -1])
        slopes = (poly.END_SLOPES[:, None] @ self.chain.local(vectors, ends))[:, 0] / self.half[ends, None]
        return Coefficients(*(f[ends, ends] for f in self.samples)), by_channel(slopes, self.channels)

    def on_real_axis(self, vectors: Array) -> tuple["Galerkin", Array]:
        if self.path is None:
            return self, vectors
        xp, inner, (left, right) = namespace(self, vectors), self.path.inner, self.path.elements
        p, q, w = (f[inner] for f in self.samples)
        local = self.local(vectors)[inner]
        edges = slice(left, -right or None)
        coupling = None if self.chain.coupling is None else self.chain.coupling[inner]
        chain = Chain(self.chain.stiffness[inner], self.chain.mass[inner], xp.ones(2), None, self.chain.shift, coupling)
        part = dataclasses.replace(
            self,
            edges=self.edges[edges],
            samples=Coefficients(p.real, q, w.real),
            chain=chain,
            point_terms=self.point_terms[edges],
            open_walls=self.open_walls & ~self.path.has_rays,
            path=None,
        )
        rows = local[:, 0], local[-1, 1], local[:, 2:]
        return part, xp.concatenate([row.reshape(-1, vectors.shape[1]) for row in rows])

    def times(self, f: Callable[[Array], Array], vectors: Array) -> Array:
        """The matrix of f w on each column, for a problem with no channels."""
        shapes = self.rule.tables.values
        s = self.rule.points(self.edges)
        weights = self.half[:, None] * self.rule.weights * self.samples.w * f(self.path.at(s) if self.path else s)
        return self.chain.gather(shapes.T @ (weights[:, :, None] * (shapes @ self.local(vectors))))

    def evaluate(self, vectors: Array, x: Array, *, weighted: bool = False) -> Array:
        xp, local = namespace(self, vectors, x), self.local(vectors)
        outside = (x < self.edges[0]) | (x > self.edges[-1])
        x = xp.where(outside, self.edges[1], x)
        if weighted:
            w = self.samples.w / self.factor(self.rule.points(self.edges)) ** 2
            local = self.rule.tables.projection @ (w[:, :, None] * (self.rule.tables.values @ local))
        values = self._series(local, x, _legendre if weighted else poly.shapes)
        factor = self.factor(x) * (xp.ones_like(x) if self.gauge is None else self.gauge.factor(x))
        return xp.where(outside[:, None, None], 0.0, factor[:, None, None] * values)

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        """The element of each point, and 1 + t and 1 - t in it."""
        xp = namespace(self, x)
        edges, half = xp.asarray(self.edges), xp.asarray(self.half)
        element = xp.clip(search_sorted(edges, x, "right") - 1, 0, len(half) - 1)
        return element, (x - edges[element]) / half[element], (edges[element + 1] - x) / half[element]

    def _series(self, local: Array, x: Array, functions: Callable[[Array, Array], Array]) -> Array:
        xp = namespace(self, local, x)

        def at(x: Array) -> Array:
            element, from_left, from_right = self._locate(x)
            return (functions(from_left, from_right)[:, None, :] @ xp.asarray(local)[element])[:, 0]

        width = max(self.channels, 1)
        return in_blocks(at, x, max(2**18 // local.shape[2], 1), xp).reshape(len(x), width, local.shape[2] // width)

    def at_nodes(self, vectors: Array) -> Array:
        weight = (self.half * (self.samples.w @ self.rule.weights)) ** 0.5
        return self._by_point(weight[:, None, None] * (poly.NODE_VALUES @ self.local(vectors)))

    def quadrature(self, vectors: Array, *, slopes: bool = False) -> Rule:
        weights, local = self.half[:, None] * self.rule.weights[None, :] * self.samples.w, self.local(vectors)
        rule = Rule(self.points, weights.ravel(), self._by_point(self.rule.tables.values @ local))
        if not slopes:
            return rule
        return self._with_slopes(rule, self._by_point(self.rule.tables.slopes @ local / self.half[:, None, None]))

    def _with_slopes(self, rule: Rule, of_polynomials: Array) -> Rule:
        """The states' slopes include those of the power and of the phase that the polynomials leave out."""
        xp, x = namespace(self, rule), rule.x
        rate = 0 * x + (self.factor.log_slopes(x)[0] if self.factor.places else 0.0)
        if self.gauge is not None:
            rate = rate - 1j * self.gauge.slope(x)
        if self.path is not None:  # along a ray the power is held, and the slope is that in z
            left, right = x < self.path.radii[0], x > self.path.radii[1]
            turn = xp.exp(-1j * (left * self.path.angles[0] + right * self.path.angles[1]))
            rate, of_polynomials = xp.where(left | right, 0.0, rate), turn[:, None, None] * of_polynomials
        return rule._replace(slopes=of_polynomials + rate[:, None, None] * rule.values)

    def _by_point(self, values: Array) -> Array:
        return by_channel(values.reshape(-1, values.shape[2]), self.channels)

    def rule_at(self, vectors: Array, x: Array, *, slopes: bool = False) -> Rule:
        # The power of the radius is not interpolated, so that it keeps its digits beside a pole at the origin.
        local, smooth = self.local(vectors), self.samples.w / self.rule.points(self.edges) ** self.radial_power
        weights = self.rule.interpolated(smooth, *self._locate(x)) * x**self.radial_power
        rule = Rule(x, weights, self._series(local, x, poly.shapes))
        return self._with_slopes(rule, self._series(local / self.half[:, None, None], x, _slopes)) if slopes else rule

    def fringe(self, vectors: Array, x: Array) -> Array:
        xp, low, high = namespace(self, vectors), self.edges[:-1, None], self.edges[1:, None]
        alive = summed(xp.any(self.local(vectors) != 0, axis=1), self.channels) > 0
        first = xp.where(alive, low + _FRINGE * (high - low), np.inf).min(axis=0)
        last = xp.where(alive, high - _FRINGE * (high - low), -np.inf).max(axis=0)
        first = xp.where(self.open_walls[0] | ~alive[0], first, -np.inf)
        last = xp.where(self.open_walls[1] | ~alive[-1], last, np.inf)
        return (x[:, None] < first[None, :]) | (x[:, None] > last[None, :])

    def reflection(self, vectors: Array) -> tuple[Array, Array]:
        xp, half, (p, q, w) = namespace(self, vectors), self.half, self.samples
        reach = xp.abs(self.edges[1:]) + xp.abs(self.edges[:-1])
        noise = 64 * eps() * (1 + (reach + reach[::-1]) / half)
        terms, free = self.point_terms, self.chain.free
        symmetric = xp.all(xp.abs(half - half[::-1]) <= noise * half) & (free[0] == free[1])
        symmetric &= xp.all(xp.abs(terms - terms[::-1]) <= 64 * eps() * xp.abs(terms))
        for f, size in ((p, p), (w, w), (q, xp.abs(q) + p / half[:, None] ** 2)):
            # Rounding can put the outermost points across a jump, so the neighbors' sizes count too.
            scale = xp.pad(size @ self.rule.weights, 1)
            scale = scale[:-2] + scale[1:-1] + scale[2:]
            symmetric &= xp.all(xp.abs(f - f[::-1, ::-1]) @ self.rule.weights <= noise * scale)
        return symmetric, vectors.T @ self.apply(self.mirrored(vectors))[1]

    def mirrored(self, vectors: Array) -> Array:
        xp, local = namespace(self, vectors), self.local(vectors)[::-1]
        inner = (local[:, 2:] * poly.INNER_PARITY[None, :, None]).reshape(-1, vectors.shape[1])
        return xp.concatenate([local[:, 1], local[-1:, 0] * (not self.periodic), inner])

    def drawn_potential(self) -> tuple[Array, Array]:
        points, first = np.unique(self.points, return_index=True)
        p, q, w = self.samples
        q = on_values(q, self.couples_slopes)
        p, q, w = (
            f.reshape(self.points.size, -1)[first].T
            for f in (p, np.diagonal(q, axis1=2, axis2=3) if self.channels else q, w)
        )
        with np.errstate(all="ignore"):
            if self.factor.places:  # undo `Factored`, with the slope of p by differences
                first_slope, second_slope = self.factor.log_slopes(points)
                squared = self.factor(points) ** 2
                q = q + p * second_slope + squared * first_slope * np.gradient(p / squared, points, axis=1)
            return points, (q / w).T if self.channels else (q / w)[0]


def first_solved(wanted: range, channels: int) -> int:
    """The index of the lowest level that is solved for. As many levels as there are channels may tie."""
    return 0 if wanted.start <= _FROM_THE_BOTTOM else max(wanted.start - max(channels, 1), 0)


@staged
def _eigenpairs(chain: Chain, *, first: int, count: int) -> tuple[Array, Array]:
    return chain.eigenpairs(first, count)


def assemble(operator: Operator, axis: Elements, symmetry: Symmetry) -> Assembled:
    factored = Factored.of(operator, axis.singular_ends)
    samples, slivers, status = sample(factored, axis, symmetry)
    gauge, phase_status = sample_phase(operator, axis) if operator.has_shifts else (None, 0)
    status = first_failure(status, phase_status) if operator.has_shifts else status
    raise_if_known(status)
    count = len(axis.edges) - 1
    kinks = factored.kinks(axis.edges, axis.path.sides(count) == 0 if axis.path else np.ones(count, bool))
    given = axis.edges, samples, _geometry_on(axis.path, factored), axis.shift, factored.factor, kinks, gauge
    pencil = weak_form(
        *given, rule=axis.rule, varying=factored.varying, symmetry=symmetry, couples_slopes=operator.couples_slopes
    )
    pencil = dataclasses.replace(
        pencil, path=axis.path, is_scalar=operator.is_scalar, radial_power=RADIAL_POWERS.get(operator.coordinates, 0)
    )
    known = dataclasses.replace(freeze(pencil), slivers=slivers)
    return Assembled(known, status, lambda pairs: (pencil, differentiable_values(pencil, pairs)))


def _geometry_on(path: Path | None, factored: Factored) -> Geometry:
    """A power that is factored out stops growing at a scaling radius, and that kink acts as a delta function."""
    geometry = factored.geometry
    if path is None or not factored.ends:
        return geometry
    radii = path.radii[path.has_rays]
    strengths = OUTWARDS[path.has_rays] * factored.original.curve(radii).p * factored.factor.log_slopes(radii)[0]
    parts = zip(geometry.deltas, (radii, strengths, np.zeros(len(radii))), strict=True)
    return dataclasses.replace(geometry, deltas=Deltas(*(namespace(pair).concatenate(pair) for pair in parts)))


@staged
def weak_form(
    edges: Array,
    samples: Coefficients,
    geometry: Geometry,
    shift: Shift,
    factor: Factor = NO_FACTOR,
    kinks: tuple[Array, Array | None] = (0.0, None),
    gauge: Phase | None = None,
    *,
    rule: ElementRule,
    varying: bool = True,
    symmetry: Symmetry = Symmetry.HERMITIAN,
    couples_slopes: bool = False,
) -> Galerkin:
    """Unless they are `varying`, p and w are constants, and their matrices need no quadrature.

    `kinks` are those of `Factored`.
    """
    xp, half, (p, q, w) = namespace(edges), (edges[1:] - edges[:-1])[:, None] / 2, samples
    # The domain's condition holds where the box reaches its end. Any other wall is a hard one.
    a, b = geometry.conditions.T
    on_ends = xp.stack([edges[0] == geometry.low, edges[-1] == geometry.high])
    free = on_ends & (b != 0)
    at_ends = xp.where(free, np.array([-1, 1]) * a / xp.where(free, b, 1.0), 0.0)
    terms = xp.concatenate([at_ends[:1], xp.zeros(len(edges) - 2), at_ends[1:]]) + _deltas(edges, geometry, factor)
    terms = terms + kinks[0]

    coupling = None
    if q.ndim > p.ndim:
        coupling, q = _coupling(q, half[..., None, None], rule, couples_slopes), xp.zeros_like(p)
    if kinks[1] is not None:
        coupling = coupling + _blocks(_on_corners(kinks[1]), _CORNERS)
    kinetic, potential, weight = rule.tables.slope_products, rule.tables.value_products, rule.tables.value_products
    if not varying:
        p, w = (f[:, f.shape[1] // 2, None] for f in (p, w))
        kinetic, weight = kinetic.sum(axis=0, keepdims=True), weight.sum(axis=0, keepdims=True)
    corners = _on_corners(terms)
    stiffness = xp.concatenate([p / half, q * half, corners], axis=1) @ np.vstack([kinetic, potential, _CORNERS])
    shape = -1, poly.DEGREE + 1, poly.DEGREE + 1
    mass = ((w * half) @ weight).reshape(shape)
    phase, bloch_factor = geometry.phase, None if geometry.bloch_k is None else geometry.phase
    if gauge is not None and phase is not None:
        phase = phase * xp.exp(1j * gauge.steps.sum())
    chain = Chain(stiffness.reshape(shape), mass, 1.0 * free, phase, shift, coupling)
    pencil = Galerkin(edges, samples, chain, terms, ~on_ends, factor, rule, symmetry)
    return dataclasses.replace(
        pencil, couples_slopes=couples_slopes, point_couplings=kinks[1], gauge=gauge, bloch_factor=bloch_factor
    )


def _on_corners(terms: Array) -> Array:
    """An edge's term goes to the element on its right, and the last one to the element on its left."""
    xp = namespace(terms)
    return xp.stack([terms[:-1], xp.concatenate([xp.zeros_like(terms[2:]), terms[-1:]])], axis=1)


def _coupling(q: Array, half: Array, rule: ElementRule, couples_slopes: bool) -> Array:
    """What a matrix q adds to each element's block."""
    of_values = _blocks(on_values(q, couples_slopes) * half, rule.tables.value_products)
    if not couples_slopes:
        return of_values
    _, mixed, slopes = slope_terms.Blocks.of(q)
    one_way = _blocks(mixed, rule.tables.mixed_products)
    return of_values + one_way + adjoint(one_way) + _blocks(slopes / half, rule.tables.slope_products)


def _blocks(q: Array, products: np.ndarray) -> Array:
    """The integrals of a matrix with these products of functions. Each function comes once for every channel."""
    (elements, points, channels, _), size = q.shape, poly.DEGREE + 1
    blocks = products.T @ q.reshape(elements, points, -1)
    blocks = blocks.reshape(elements, size, size, channels, channels).transpose(0, 1, 3, 2, 4)
    return blocks.reshape(elements, size * channels, size * channels)


def _deltas(edges: Array, geometry: Geometry, factor: Factor) -> Array:
    """The strength of the delta functions on each edge. Those outside the box are on none."""
    places, strengths, _ = geometry.deltas
    if not len(places):
        return 0.0
    index, inside = places_in(edges, places)
    terms = added_up(len(edges), index, inside * strengths * factor(places) ** 2)
    if not geometry.wrap:
        return terms
    ends = (terms[:1] + terms[-1:]) / 2  # which are one point of a ring
    return namespace(terms).concatenate([ends, terms[1:-1], ends])
