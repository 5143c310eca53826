"""The result of `solve`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from lsfjax._base import checks
from lsfjax._base.arrays import Array, freeze, namespace, record, static, to_jax, traced
from lsfjax._base.errors import Status, nan_unless_ok, raise_if_known, warn
from lsfjax._base.modes import standard_modes
from lsfjax._mesh import ties
from lsfjax._mesh.public import Mesh, grid_of
from lsfjax._mesh.solution import Solution, States
from lsfjax._mesh.tolerance import Tolerance
from lsfjax._plot import Picture
from lsfjax._programs import part_of, staged


@record
class Spectrum:
    """Levels of a problem, with their states. An immutable pytree.

    A spectrum that comes out of `jax.vmap` has the batch axes in front, and so has all that its methods give.
    """

    energies: jax.Array
    errors: jax.Array
    """An estimate of each level's distance from the exact one. It carries no derivative."""
    converged: jax.Array
    """Whether each level is bound and within the tolerance, and while it is differentiated, its derivatives too."""
    bound: jax.Array
    """Whether each level belongs to the problem, not to the box. A real one then lies below the continuum."""
    status: jax.Array
    """0, or the `Status` that says why the solve failed."""
    mesh: Mesh
    _states: States  # where there is no level, it holds one state all the same
    _indices: range = static()
    _split: Array = False  # which levels tie, and part under the change that is being differentiated

    @property
    def indices(self) -> jax.Array:
        """Each level's place in the whole spectrum, counted from 0."""
        return to_jax(np.broadcast_to(np.array(self._indices, int), np.shape(self.energies)))

    @property
    def widths(self) -> jax.Array:
        """-2 Im E: a resonance's full width, which is hbar over its lifetime. It is zero for a real level."""
        return to_jax(_widths(self.energies))

    @property
    def weights(self) -> jax.Array:
        """Each channel's share of each state, with shape `(levels, channels)`."""
        return _each(lambda one: part_of(one._states.weights(), slice(one._count)), self)

    def wavefunctions(self, x: Array, *others: Array) -> jax.Array:
        """The states at `x`, with shape `(levels, *x.shape)`, or `(levels, channels, *x.shape)` for a matrix potential.

        For several axes, pass one array an axis. They are broadcast together.

        The states are normalized with weight w and are zero outside the box. Each is positive in its leftmost lobe,
        so signs do not flip along a scan. Bloch states are complex, and go on beyond the cell by their phase.

        For complex levels the integral of psi^2 w is one, with nothing conjugated, here and in the integrals below. A
        resonance grows without limit far out, and is NaN beyond the mesh's `center` +- `L`.
        """
        coordinates = [checks.points(one) for one in (x, *others)]
        return _each(lambda one: part_of(one._states.at(*coordinates), slice(one._count)), self)

    def matrix_elements(self, f: Callable[..., Array] | Array, *, derivative: int | Sequence[int] = 0) -> jax.Array:
        """The integrals of psi_i* f psi_j w. f takes one number an axis, and gives a number or a matrix of channels.

        f may also be that number or matrix itself. With `derivative=1`, or on several axes one order an axis such as
        (1, 0), the derivative of psi_j stands in its place. So the momentum is
        -1j * hbar * matrix_elements(1, derivative=1).

        In one dimension the quadrature finds the spikes, kinks, jumps and poles of f. Where it cannot resolve f, or f
        outgrows the states, it warns; under `jit` or `vmap` those entries are NaN.
        """
        value = None if callable(f) else checks.array("f, if not a function,", f, "iufc")
        function = f if value is None else lambda *_: value
        return _each(
            lambda one: one._states.matrix_elements(function, derivative) if one._count else np.zeros((0, 0)), self
        )

    def overlaps(self, other: "Spectrum") -> jax.Array:
        """The integrals of psi_i* phi_j w, with psi and w from this spectrum and phi from `other`, on any mesh."""
        if not isinstance(other, Spectrum):
            raise TypeError(f"other must be a Spectrum, got {type(other).__name__}.")

        def integrate(one: Spectrum, two: Spectrum) -> Array:
            return part_of(one._states.overlaps(two._states), slice(one._count), slice(two._count))

        return _each(integrate, self, other)

    def plot(self, ax: Any = None) -> Any:
        """Draw the potential with each state at its energy, and return the axes. Needs the `plot` extra.

        States of several coordinates get one map each, and `ax` is then an array of axes, as is the result.
        """
        return picture_of(self).draw(ax)

    @property
    def _count(self) -> int:
        return len(self.energies)

    def __repr__(self) -> str:
        shown = freeze((self.energies, self.errors, self.converged, self.bound, self.status))
        if traced(shown, freeze(self.mesh)) or np.ndim(self.status):
            return f"Spectrum(energies={self.energies!r})"
        if shown[-1]:
            return f"Spectrum: failed. {Status(int(shown[-1])).message}"
        mesh, is_complex = freeze(grid_of(self.mesh)), np.iscomplexobj(shown[0])
        lines = [
            f"Spectrum on {mesh.description}: "
            f"N = {_shown(mesh.N)}, L = {_shown(mesh.L)}, center = {_shown(mesh.center)}",
            f"{'level':>5}  {'energy':>20}  " + f"{'imaginary part':>20}  " * is_complex + f"{'error':>7}",
        ]
        for n, energy, error, converged, bound in zip(self._indices, *shown[:-1], strict=True):
            note = "" if converged else "  not converged" if bound else "  not bound"
            imaginary = f"{energy.imag + 0.0:>#20.13g}  " * is_complex
            lines.append(f"{n:>5}  {energy.real:>#20.13g}  {imaginary}{error:7.1e}{note}")
        return "\n".join(lines)


def _shown(value: Array) -> str:
    if np.ndim(value):
        return f"({', '.join(map(_shown, value))})"
    return f"{value}" if np.asarray(value).dtype.kind == "i" else f"{value:.6g}"


@standard_modes()
def _each(function: Callable[..., Array], *spectra: Spectrum) -> jax.Array:
    """`function` of single spectra, mapped over whatever batch axes they have."""
    depth = max(np.ndim(spectrum.status) for spectrum in spectra)
    if depth == 0:
        for spectrum in spectra:
            _warn_of_split_ties(spectrum)
        return to_jax(function(*spectra))
    axes = tuple(0 if np.ndim(spectrum.status) == depth else None for spectrum in spectra)
    return jax.vmap(lambda *members: _each(function, *members), in_axes=axes)(*spectra)


def _warn_of_split_ties(spectrum: Spectrum) -> None:
    if not traced(spectrum._split) and np.any(spectrum._split) and traced(spectrum._states):
        warn(ties.warning("derivatives of their states", spectrum._indices, spectrum._split))


def states_of(spectrum: Spectrum) -> States:
    return spectrum._states


def picture_of(spectrum: Spectrum) -> Picture:
    if np.ndim(spectrum.status):
        raise ValueError("plot draws one spectrum: pick it with jax.tree.map(lambda a: a[i], batch).")
    raise_if_known(spectrum.status)
    spectrum = freeze(spectrum)
    return spectrum._states.picture(spectrum.energies, spectrum.bound)


def spectrum_of(solution: Solution, wanted: range, tolerance: Tolerance, status: Array, split: Array) -> Spectrum:
    """The `wanted` levels of a solution. `status` includes that of the steps before it."""
    rows = solution.rows(wanted)
    sure = tolerance.resolves_derivatives(solution) & ~solution.upper_limits & ~split
    known = freeze((solution.errors, tolerance.allowed(solution), solution.bound, sure))
    energies = nan_unless_ok(status, part_of(solution.energies, rows))
    verdicts = (verdict[rows] for verdict in _verdicts(status, *known))
    kept = solution.states.unless_failed(status).only(wanted or range(solution.first, solution.first + 1))
    # What the user does not see stays on the host until it is needed, since each transfer takes its time.
    energies, errors, converged, bound, status = to_jax((energies, *verdicts, status))
    mesh = Mesh(solution.grid, tolerance.for_reuse(solution.span) if solution.grid.searched else None)
    return Spectrum(energies, errors, converged, bound, status, mesh, kept, wanted, split[rows])


@staged
def _widths(energies: Array) -> Array:
    return 0.0 - 2 * energies.imag


@staged
def _verdicts(status: Array, errors: Array, allowed: Array, bound: Array, sure: Array) -> tuple:
    errors, bound = namespace(status).where(status == 0, errors, np.nan), bound & (status == 0)
    return errors, bound & (errors <= allowed) & sure, bound
