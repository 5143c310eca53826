"""Elements for complex levels: along the real axis for a complex potential, and with rays for resonances."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from lsfjax._base.arrays import Array, eps, freeze, namespace, record, static
from lsfjax._base.errors import Status, first_failure, flag, raise_if_known
from lsfjax._discrete.derivative_errors import DerivativeErrors
from lsfjax._discrete.elements import following
from lsfjax._discrete.elements.grid import padded, points_of
from lsfjax._discrete.elements.polynomials import DEGREE
from lsfjax._discrete.elements.undefined import undefined
from lsfjax._discrete.interface import Solution
from lsfjax._discrete.line import DENSE_COPIES, LineGrid
from lsfjax._eigen import Eigenpairs, Followed, differentiable_values, followed
from lsfjax._problem.channels import hermitian_status
from lsfjax._problem.frobenius import Factored, SingularEnd
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import Differentiated, off_axis_variations, variations_of

from . import estimate, levels
from .states import ComplexStates
from .weak_form import Assembled, Contour, assemble, table


class Examined(NamedTuple):
    """Levels on a contour with the parts of their errors. Only `matrices` carries derivatives."""

    matrices: Assembled
    found: Followed
    defects: estimate.Defects
    walls: levels.AtWalls
    span: Array
    status: Array

    @property
    def pairs(self) -> Eigenpairs:
        values = self.found.values
        return Eigenpairs(values, self.found.vectors, 16 * eps() * (self.span + abs(values).max()))

    @property
    def mesh_errors(self) -> Array:
        return estimate.SAFETY * (self.defects.first_order + self.defects.second_order)

    @property
    def wall_errors(self) -> Array:
        return self.walls.errors.sum(axis=(0, 1))

    @property
    def rounding(self) -> Array:
        return self.found.rounding + self.found.change

    @property
    def errors(self) -> Array:
        return self.mesh_errors.sum(axis=0) + self.wall_errors + self.rounding

    def taken(self, order: Array) -> "Examined":
        found, defects, walls = jax.tree.map(
            lambda part: namespace(part, order).asarray(part)[..., order] if np.ndim(part) else part,
            (self.found, self.defects, self.walls),
        )
        return self._replace(found=found, defects=defects, walls=walls)


@record
class ContourGrid(LineGrid):
    angles: Array
    holds: Array
    bends: tuple[int, int] = static()
    singular_ends: tuple[SingularEnd, ...]
    shift: Array  # a complex energy amid the wanted levels
    scale: Array  # and their rough distance from it
    switches: following.Switches

    kind = description = "elements"
    batches_on_cpu = False

    @classmethod
    def of(
        cls, operator: Operator, contour: Contour, singular_ends: tuple[SingularEnd, ...], shift: Array, scale: Array
    ) -> Self:
        geometry, size = operator.geometry, DEGREE * (len(contour.edges) - 1)
        common = contour.edges, geometry.knots, (), size, geometry.finite, True, operator.channels
        return cls(
            *common, contour.angles, contour.holds, contour.bends, singular_ends, shift, scale, following.NO_SWITCHES
        )

    @property
    def contour(self) -> Contour:
        return Contour(self.edges, self.angles, self.holds, self.bends)

    @property
    def L(self) -> Array:
        return (self.edges[..., self.bends[1]] - self.edges[..., self.bends[0]]) / 2

    @property
    def center(self) -> Array:
        return (self.edges[..., self.bends[1]] + self.edges[..., self.bends[0]]) / 2

    @property
    def x(self) -> Array:
        return points_of(self.edges)

    def status(self, levels: int, earlier: Array) -> Array:
        return earlier

    def numbers_held(self, wanted: range, native: bool) -> int:
        return 2 * DENSE_COPIES * self.unknowns**2

    def count_below(self, operator: Operator, energies: np.ndarray) -> np.ndarray:
        return np.zeros(len(energies))  # nothing counts complex levels, so a window is solved from the lowest one

    def with_edges(self, edges: np.ndarray) -> Self:
        """They must include the bends."""
        first, last = (int(np.searchsorted(edges, bend)) for bend in self.contour.path.bends)
        return dataclasses.replace(self, edges=edges, size=DEGREE * (len(edges) - 1), bends=(first, last))

    def with_standard_size(self, edges: np.ndarray, least: float) -> Self:
        count = max(len(edges) - 1, 4 * int(np.ceil(least / DEGREE / 4)))
        return dataclasses.replace(self, edges=edges).with_edges(padded(edges, count))

    def for_neighbors(self, operator: Operator, *, finer: bool = True) -> Self:
        grid = super().for_neighbors(operator, finer=finer)
        return dataclasses.replace(
            grid, switches=following.unlisted_switches(operator.without_derivatives(), grid.edges)
        )

    def pinned(self, operator: Operator) -> np.ndarray:
        return super().pinned(operator) | following.on_switches(operator, self.edges)

    def carried(self, operator: Operator) -> Self:
        grid = super().carried(operator)
        return dataclasses.replace(grid, edges=following.followed_edges(operator, grid.edges, self.switches))

    def assembled(self, operator: Operator) -> tuple[Assembled, Array]:
        """And a status."""
        factored, contour = Factored.of(operator, self.singular_ends), self.contour
        samples = contour.sampled(table(1), factored, operator.off_axis, factored.factor)
        (p, q, w), inner = freeze(samples), slice(*self.bends)
        xp = namespace(p, q, w)
        status = flag(xp.isfinite(p + q.sum(axis=(-2, -1)) + w).all(), Status.NOT_FINITE)
        status = flag(((p[inner].real > 0) & (w[inner].real >= 0)).all(), Status.INVALID_INPUT, status)
        if self.channels:
            status = first_failure(status, hermitian_status(q[inner], contour.points(table(1))[inner], self.scale))
        raise_if_known(status)
        return assemble(contour, samples, factored.geometry, factored.factor, channels=self.channels), status

    def examined(
        self, operator: Operator, guesses: Array | int, start: Array | None = None, iterations: int = 2
    ) -> Examined:
        """The levels nearest to the `guesses`, or so many of the lowest. Vectors to `start` from overrule them."""
        matrices, status = self.assembled(operator)
        known, scale = freeze((matrices, self.scale))
        if isinstance(guesses, int):
            found = levels.lowest_levels(
                known.pencil, freeze(self.shift), scale, guesses, lambda *pairs: estimate.at_walls(known, *pairs)
            )
        else:
            if start is not None:
                A, M = known.pencil.apply(start)
                guesses = (start * A).sum(axis=0) / (start * M).sum(axis=0)
            found = followed(known.pencil, guesses, start, scale, iterations)
        return self.judged(operator, matrices, found, status)

    def judged(self, operator: Operator, matrices: Assembled, found: Followed, status: Array) -> Examined:
        known, frozen, pairs = freeze(matrices), operator.without_derivatives(), (found.values, found.vectors)
        factored = Factored.of(frozen, freeze(self.singular_ends))
        look = freeze(estimate.close_look(known.contour, factored, frozen.off_axis, factored.factor))
        walls = estimate.at_walls(known, *pairs)
        span = levels.span_of(found.values, estimate.kinetic_energies(known, found.vectors), ~walls.of_the_box)
        return Examined(matrices, found, estimate.defects(known, known.samples, look, *pairs), walls, span, status)

    def solve(self, operator: Operator, wanted: range, *, surveyed: bool = False) -> Solution:
        return self.in_order(operator, self.examined(operator, min(wanted.stop + 1, self.unknowns)), surveyed=surveyed)

    def in_order(self, operator: Operator, examined: Examined, *, surveyed: bool) -> Solution:
        """For a complex potential."""
        examined = examined.taken(
            levels.in_order(examined.found.values, examined.errors, examined.walls.of_the_box, examined.span)
        )
        solution, values, span = self.solution(operator, examined), examined.found.values, examined.span
        missed, threshold = levels.beyond_the_box(operator.without_derivatives(), freeze(self.edges), values, span)
        return dataclasses.replace(
            solution,
            threshold=threshold,
            of_the_box=examined.walls.of_the_box,
            wall_errors=solution.wall_errors + (0.0 if surveyed else missed),
            rounding=solution.rounding
            + levels.after_a_lost_level(values, examined.rounding if surveyed else examined.errors, span),
        )

    def solution(self, operator: Operator, examined: Examined) -> Solution:
        matrices, pairs = examined.matrices, examined.pairs
        _, q, w = freeze(matrices.samples)
        absorption = (q[..., 0, 0] / w)[slice(*self.bends)].imag if operator.has_complex_levels else None
        states = ComplexStates(matrices.on_axis, pairs, 0, assembled=matrices, absorption=absorption)
        energies = self._energies(operator, matrices, pairs, examined.span)
        status = flag(namespace(pairs).isfinite(pairs.values).all(), Status.ILL_CONDITIONED, examined.status)
        return Solution(
            self,
            states,
            energies,
            status,
            first=0,
            span=examined.span,
            threshold=np.inf,
            mesh_errors=examined.mesh_errors,
            wall_errors=examined.wall_errors,
            rounding=examined.rounding,
        )

    def with_derivatives(self, operator: Operator, known: Solution) -> Solution:
        """What a search found on this mesh, as a function of the equation."""
        assert isinstance(known.states, ComplexStates)
        matrices = self.assembled(operator)[0]
        states = dataclasses.replace(known.states, matrices=matrices.on_axis, assembled=matrices)
        energies = self._energies(operator, matrices, states.pairs, known.span)
        return dataclasses.replace(known, grid=self, states=states, energies=energies)

    def _energies(self, operator: Operator, matrices: Assembled, pairs: Eigenpairs, span: Array) -> Array:
        values = differentiable_values(matrices.pencil, pairs)
        if any(self.contour.has_rays) or not operator.has_complex_levels:
            return values
        return levels.with_faint_absorption(matrices.pencil, values, pairs.vectors, span)

    def derivative_errors(self, operator: Operator, differentiated: Differentiated, states: Any) -> DerivativeErrors:
        pairs, contour = states.pairs, self.contour
        errors = DerivativeErrors.zero(len(self.edges) - 1, len(pairs.values))
        if (on_axis := variations_of(operator, differentiated, self.singular_ends)) is not None:
            off_axis: Any = off_axis_variations(operator, differentiated) if any(contour.has_rays) else None
            factor = Factored.of(operator, self.singular_ends).factor
            own = contour.sampled(table(1), on_axis, off_axis, factor)
            look = estimate.close_look(contour, on_axis, off_axis, factor)
            errors = estimate.derivative_errors(states.assembled, own, look, pairs.values, pairs.vectors)
            if off_axis is not None:
                sound = estimate.is_sound(contour, off_axis, own)
                errors = errors._replace(walls=namespace(sound, errors).where(sound, errors.walls, np.inf))
        if operator.geometry.wrap:
            differentiated = differentiated._replace(order=1)
        sizes = pairs._replace(values=abs(pairs.values))
        return errors._replace(undefined=undefined(operator, differentiated, self.edges, sizes))


def refuse_unsupported(operator: Operator, what: str) -> None:
    """The matrices would not be symmetric."""
    if operator.geometry.bloch_k is not None:
        raise ValueError(
            f'{what} cannot take a Bloch boundary. For the edges of the bands, use "periodic" and "antiperiodic".'
        )
    if operator.channels and operator.functions["potential"].is_complex:
        raise ValueError(
            f"{what} cannot take complex couplings between channels: the matrix must be real and symmetric."
        )
