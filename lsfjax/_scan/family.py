"""A family of problems with its parameters."""

import contextlib
import copy
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import freeze, to_jax, traced
from lsfjax._base.errors import SolveError, Status
from lsfjax._mesh.tolerance import Tolerance
from lsfjax._problem.family import Operators, Outline
from lsfjax._problem.keyed import Keyed
from lsfjax._problem.operator import Operator
from lsfjax._problem.problems import Problem
from lsfjax._solve import Attempt, attempt

BAD_NUMBERS = (ValueError, ArithmeticError)
"""What one member's numbers can raise: a negative mass, `math.sqrt(-1)`, a division by zero."""

_RANKED = 4096  # members, among which a parameter's rank is taken
_COMPARED = 16  # entries of an array of parameters


class Members:
    """Parameters with a leading batch axis, kept on the host."""

    def __init__(self, params: Any) -> None:
        if traced(params):
            raise ValueError("scan cannot run under jit, vmap or grad. Use jax.vmap over solve with N or mesh.")
        # A plain list of numbers is one array, not a pytree of scalars.
        leaves, self.structure = jax.tree.flatten(
            params, is_leaf=lambda node: isinstance(node, list) and all(np.isscalar(item) for item in node)
        )
        if any(isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype) for leaf in leaves):
            raise TypeError("params must hold numbers, got random keys. Pass seeds, and make each key in the family.")
        self.leaves = [np.asarray(leaf) for leaf in leaves]
        shapes = [leaf.shape for leaf in self.leaves]
        if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1 or not shapes[0][0]:
            raise ValueError(f"params must be arrays that share a leading axis of members, got shapes {shapes}.")
        if any(leaf.dtype.kind not in "biufc" for leaf in self.leaves):
            raise TypeError(f"params must hold numbers, got dtypes {[str(leaf.dtype) for leaf in self.leaves]}.")

    def __len__(self) -> int:
        return len(self.leaves[0])

    def __getitem__(self, index: Any) -> Any:
        return jax.tree.unflatten(self.structure, [leaf[index] for leaf in self.leaves])

    def distances(self, index: np.ndarray, member: int) -> np.ndarray:
        """How unlike one member these others are, by the ranks of their parameters in the whole family."""
        ranks = self._ranks(np.append(index, member))
        return np.sqrt(((ranks[:-1] - ranks[-1]) ** 2).sum(axis=1))

    def most_central(self, index: np.ndarray) -> int:
        ranks = self._ranks(index)
        return int(index[((ranks - np.median(ranks, axis=0)) ** 2).sum(axis=1).argmin()])

    def _ranks(self, index: np.ndarray) -> np.ndarray:
        pairs = zip(self._ordered_sample.T, self._columns(index).T, strict=True)
        return np.stack([np.searchsorted(ordered, column) for ordered, column in pairs], axis=1)

    @functools.cached_property
    def _ordered_sample(self) -> np.ndarray:
        return np.sort(self._columns(self.sample), axis=0)

    @functools.cached_property
    def sample(self) -> np.ndarray:
        """All members, or of very many an even share."""
        return np.linspace(0, len(self) - 1, min(len(self), _RANKED)).astype(int)

    def _columns(self, index: np.ndarray) -> np.ndarray:
        rows = [leaf[index].real.reshape(len(index), -1) for leaf in self.leaves]
        return np.hstack([np.zeros((len(index), 1)), *(row[:, :: 1 + row.shape[1] // _COMPARED] for row in rows)])

    def digest(self) -> str:
        """SHA-256 of each array's shape and of its values as little-endian doubles, in the pytree's order."""
        digest = hashlib.sha256()
        for leaf in self.leaves:
            digest.update(repr(leaf.shape).encode())
            for start in range(0, len(leaf), 2**16):
                part = leaf[start : start + 2**16]
                digest.update(part.astype("<c16" if part.dtype.kind == "c" else "<f8").tobytes())
        return digest.hexdigest()


class Family:
    """`operators` is None for a function that JAX cannot trace, whose members are solved one by one."""

    def __init__(self, function: Callable[[Any], Problem], members: Members) -> None:
        self.function, self.members = checks.function("family", function), members
        self.operators: Operators | None = None
        # NumPy, SciPy and plain Python fail on a tracer in many ways. A real mistake fails again on numbers.
        with contextlib.suppress(Exception):
            self.operators = Operators(function, members[0])

    @property
    def traceable(self) -> bool:
        return self.operators is not None

    @functools.cached_property
    def keyed(self) -> Keyed:
        return Keyed(self.function, to_jax(self.members[0]))

    @functools.cached_property
    def outline(self) -> Outline:
        if self.operators is not None:
            return self.operators.outline
        for index in range(len(self.members)):
            with contextlib.suppress(*BAD_NUMBERS):
                return Outline.of(Operator.of(self.problem(index)))._replace(uniform=False)
        return Outline()

    def problem(self, index: int) -> Problem:
        member = self.members[index]
        return self.function(to_jax(member) if self.traceable else copy.deepcopy(member))

    def operator(self, index: int) -> Operator:
        """Where a traced one is invalid, the problem itself may know better, as when two of its deltas have met."""
        traced_once = self.operators and self.operators(self.members[index])
        return traced_once if traced_once and traced_once.status == 0 else Operator.of(self.problem(index))

    def attempt(self, index: int, levels: range, tolerance: Tolerance, **options: Any) -> Attempt | Status:
        """One member, solved alone, or why it failed."""
        try:
            result = attempt(self.operator(index), levels, tolerance, **options)
            if np.iscomplexobj(result.spectrum.energies) and not self.outline.is_complex:
                return Status.INVALID_INPUT  # only this member's search has found a narrow absorber
            return result._replace(spectrum=freeze(result.spectrum))
        except SolveError as error:
            return error.status
        except BAD_NUMBERS:  # `require_sound` has passed, so only this member's numbers can be at fault
            return Status.INVALID_INPUT

    def require_sound(self, levels: range, tolerance: Tolerance, **options: Any) -> None:
        """Raise an error that every member has: it is a mistake in the call. Tracing shows those by itself."""
        first_error = None
        for index in range(0 if self.traceable else len(self.members)):
            try:
                with contextlib.suppress(SolveError):
                    attempt(self.problem(index), levels, tolerance, **options)
                return
            except BAD_NUMBERS as error:
                first_error = first_error or error
        if first_error:
            raise first_error
