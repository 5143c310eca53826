"""The mesh of elements."""

import dataclasses
from typing import Any, Self

import numpy as np

from lsfjax._base.arrays import Array, freeze, namespace, record, staged, static
from lsfjax._base.errors import Status, flag, raise_if_known
from lsfjax._discrete.derivative_errors import DerivativeErrors
from lsfjax._discrete.interface import Solution
from lsfjax._discrete.line import DENSE_COPIES, LineGrid
from lsfjax._discrete.ordering import passed_down
from lsfjax._discrete.states import LineStates
from lsfjax._discrete.walls import beyond_walls
from lsfjax._eigen import Eigenpairs, Floor, differentiable_values, most_elements
from lsfjax._native import has_kernels
from lsfjax._problem.coefficients import Coefficients
from lsfjax._problem.frobenius import Factored, SingularEnd
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import Differentiated, variations_of

from .derivatives import derivative_errors
from .following import NO_SWITCHES, Switches, followed_edges, on_switches, unlisted_switches
from .levels import levels_of
from .polynomials import DEGREE, NODES
from .rules import NARROWEST, ElementRule
from .sampling import Sampled, sample
from .undefined import undefined
from .weak_form import Elements, assemble

# The standard numbers of elements: few, so that compiled code is reused. A symmetric mesh takes an even one.
_COUNTS = [*range(2, 8), *(count * 2**power for power in range(1, 15) for count in (4, 5, 6, 7))]
_LOOKS_HELD = round(2 / NARROWEST)  # about, on each element
_FROM_THE_BOTTOM = 32  # up to this index the lower levels are solved too, since they fix the signs of the states


def largest_N(channels: int) -> int:
    return DEGREE * most_elements(max(channels, 1))


@record
class ElementGrid(LineGrid):
    floor: Floor
    singular_ends: tuple[SingularEnd, ...]  # those at which the solutions' power is factored out
    rule: ElementRule = static()
    switches: Switches = NO_SWITCHES  # that the edges follow from one problem to the next

    kind = description = "elements"

    @classmethod
    def of(
        cls, operator: Operator, edges: Array, floor: Floor, singular_ends: tuple[SingularEnd, ...], rule: ElementRule
    ) -> Self:
        size, geometry = DEGREE * (len(edges) - 1), operator.geometry
        return cls(
            edges, geometry.knots, (), size, geometry.finite, True, operator.channels, floor, singular_ends, rule
        )

    def with_edges(self, edges: Array, floor: Floor) -> Self:
        return dataclasses.replace(self, edges=edges, size=DEGREE * (len(edges) - 1), floor=floor)

    @property
    def batches_on_cpu(self) -> bool:
        # LAPACK gains nothing from a batch, and can deadlock on one: see `eigh_for_stacks`.
        return has_kernels() and not self.channels

    def numbers_held(self, wanted: range, native: bool) -> int:
        width, levels = max(self.channels, 1), wanted.stop - self._first_solved(wanted)
        looks = _LOOKS_HELD + 8 * len(self.rule.weights)
        linear = (self.size // DEGREE) * ((2 * (DEGREE + 1) ** 2 + looks) * width**2 + 4 * DEGREE * levels * width)
        return linear if native and not self.channels else DENSE_COPIES * linear

    def _first_solved(self, wanted: range) -> int:
        return 0 if wanted.start <= _FROM_THE_BOTTOM else max(wanted.start - max(self.channels, 1), 0)

    @property
    def x(self) -> Array:
        return points_of(self.edges)

    def status(self, levels: int, earlier: Array) -> Array:
        return earlier

    def for_neighbors(self, operator: Operator, *, finer: bool = True) -> Self:
        grid = super().for_neighbors(operator, finer=finer)
        switches = unlisted_switches(operator.without_derivatives(), grid.edges)
        return dataclasses.replace(grid, rule=grid.rule.for_batches(grid.edges), switches=switches)

    def with_standard_size(self, edges: np.ndarray, least: float) -> Self:
        counts = _COUNTS if len(edges) % 2 == 0 else [count for count in _COUNTS if count % 2 == 0]
        count = next((count for count in counts if least <= DEGREE * count <= largest_N(self.channels)), len(edges) - 1)
        return self.with_edges(padded(edges, count), self.floor)

    def carried(self, operator: Operator) -> Self:
        grid = super().carried(operator)
        return dataclasses.replace(grid, edges=followed_edges(operator, grid.edges, self.switches))

    def pinned(self, operator: Operator) -> np.ndarray:
        return super().pinned(operator) | on_switches(operator, self.edges)

    def _assembled(self, factored: Factored) -> tuple[Elements, Sampled]:
        sampled = sample(factored, self.edges, self.rule)
        raise_if_known(sampled.status)
        given = self.edges, sampled.samples, factored.geometry, self.floor, factored.factor
        return assemble(*given, rule=self.rule, varying=factored.varying), sampled

    def _close_look(self, factored: Factored, surveyed: bool) -> Coefficients:
        x = self.rule.close_points(freeze(self.edges), surveyed=surveyed)
        close = Coefficients(None, None, None) if x is None else factored.frozen(x)
        return close if factored.varying else close._replace(p=None, w=None)

    def count_below(self, operator: Operator, energies: np.ndarray) -> np.ndarray:
        return self._assembled(Factored.of(operator, self.singular_ends))[0].chain.count_below(energies)

    def solve(self, operator: Operator, wanted: range, *, surveyed: bool = False) -> Solution:
        first = self._first_solved(wanted)
        count = min(wanted.stop + max(self.channels, 1), self.unknowns) - first  # as many levels as channels may tie
        factored = Factored.of(operator, self.singular_ends)
        matrices, (_, slivers, status) = self._assembled(factored)
        known, close = freeze(matrices), self._close_look(factored, surveyed)
        found = levels_of(known, freeze(operator.tails), slivers, close, first=first, count=count)
        values, xp = found.energies, namespace(found)
        wall_errors, threshold = beyond_walls(operator, known.edges, values, found.flux, surveyed=surveyed)
        if not surveyed:
            errors = found.errors.sum(axis=0) + wall_errors
            wall_errors = wall_errors + passed_down(errors, errors, values, found.probability, threshold)
        # Where bands touch or channels tie, the mesh's error alone would part them.
        blur = xp.nan_to_num(found.errors.sum(axis=0), posinf=0) if known.periodic or self.channels else 0.0
        pairs = Eigenpairs(values, found.vectors, found.rounding.max(), blur)
        states = LineStates(matrices, pairs, first)
        return Solution(
            self,
            states,
            differentiable_values(matrices, pairs),
            flag(xp.isfinite(values[0]), Status.ILL_CONDITIONED, status),
            first,
            span=values[-1] - (xp.minimum(values[0], freeze(self.floor.shift)) if first else values[0]),
            threshold=threshold,
            mesh_errors=found.errors,
            wall_errors=wall_errors,
            rounding=found.rounding,
        )

    def derivative_errors(self, operator: Operator, differentiated: Differentiated, states: Any) -> DerivativeErrors:
        errors = self._unresolved_changes(operator, differentiated, states)
        return errors._replace(undefined=undefined(operator, differentiated, self.edges, states.pairs))

    def _unresolved_changes(self, operator: Operator, differentiated: Differentiated, states: Any) -> DerivativeErrors:
        variations = variations_of(operator, differentiated, self.singular_ends)
        if variations is None:
            return DerivativeErrors.zero(len(self.edges) - 1, len(states.pairs.values))
        changes, close_x = variations(self.rule.points(self.edges)), self.rule.close_points(self.edges)
        close = Coefficients(None, None, None) if close_x is None else variations(close_x)
        moving_knots = operator.geometry.knots if differentiated.marks(operator).geometry.knots else None
        return derivative_errors(
            states.matrices,
            states.pairs.values,
            states.pairs.vectors,
            changes,
            close,
            moving_knots,
            response=differentiated.of_states,
        )


@staged
def points_of(edges: Array) -> Array:
    half = (edges[..., 1:] - edges[..., :-1])[..., None] / 2
    points = edges[..., :-1, None] + half * (1 + NODES).reshape(*[1] * edges.ndim, -1)
    return points.reshape(*edges.shape[:-1], -1)[..., 1:]


def padded(edges: np.ndarray, count: int) -> np.ndarray:
    """`edges` with elements halved until there are `count`. If that is even, symmetry is kept."""
    while (missing := count + 1 - len(edges)) > 0:
        widths = np.diff(edges)
        pairs = np.argsort(-np.minimum(widths, widths[::-1])[: len(widths) // 2], kind="stable")[: missing // 2]
        chosen = np.array([len(widths) // 2]) if missing % 2 else np.concatenate([pairs, len(widths) - 1 - pairs])
        edges = np.sort(np.concatenate([edges, (edges[chosen] + edges[chosen + 1]) / 2]))
    return edges
