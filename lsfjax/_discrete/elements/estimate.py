"""Each element's share of each level's error. Results have the axes (element, level)."""

from lsfjax._base.arrays import Array, eps, namespace
from lsfjax._discrete.quadrature import FROM_LEFT, FROM_RIGHT, HALVES

from . import polynomials as poly
from .fields import Fields

# The spare functions see nearly all of a smooth state's error, but only a tenth of it beside a singularity
# as strong as x^0.6.
_TRUNCATION_SAFETY = 10
_QUADRATURE_SAFETY = 3
_POLE_TIP = 1e-3  # of an element, at each end: what lies there may be the tip of a pole, which is no well
_MOST_RADIANS = 0.75 * poly.DEGREE  # that half an element can carry at all


def mesh_errors(fields: Fields, energies: Array) -> Array:
    excess = fields.excess(energies)
    truncation, quadrature = _truncation(fields, excess), _quadrature(fields, excess)
    return _TRUNCATION_SAFETY * truncation + _QUADRATURE_SAFETY * quadrature + _hidden_wells(fields, excess)


def sliver_errors(fields: Fields, energies: Array, slivers: Array) -> Array:
    """For each level, what the quadrature leaves out at the ends of all the elements."""
    density = abs(_energy_density(fields, fields.excess(energies)))
    return (slivers[:, :1] * density[:, 0] + slivers[:, 1:] * density[:, -1]).sum(axis=0)


def _energy_density(fields: Fields, excess: Array) -> Array:
    return fields.p * fields.slope**2 + excess * fields.y**2


def _truncation(fields: Fields, excess: Array) -> Array:
    """How far the spare functions would lower each level, by second-order perturbation theory."""
    xp, weights, half = namespace(fields), fields.weights, fields.half
    coupling = poly.SPARE_SLOPES.T @ (weights * fields.p * fields.slope / half)
    coupling = coupling + poly.SPARE_VALUES.T @ (weights * excess * fields.y)
    denominator = (poly.SPARE_SLOPES**2).T @ (weights * fields.p / half**2)
    denominator = denominator + (poly.SPARE_VALUES**2).T @ (weights * xp.maximum(excess, 0.0))
    return (coupling * (coupling / denominator)).sum(axis=1)


def _quadrature(fields: Fields, excess: Array) -> Array:
    """The difference between the even and the odd points of the rule."""
    return abs(HALVES @ (fields.weights * _energy_density(fields, excess)))


def _hidden_wells(fields: Fields, excess: Array) -> Array:
    """The depth of any well that its element is far too long for. Its states are lost, and may lie below these."""
    xp, half = namespace(fields), fields.half[:, 0]
    inner = ((FROM_LEFT > _POLE_TIP) & (FROM_RIGHT > _POLE_TIP))[None, :, None]
    wavenumber = xp.sqrt(xp.where(inner & (fields.p > 0), xp.maximum(-excess, 0.0) / fields.p, 0.0))
    phase = fields.by_element(wavenumber)
    mean_wavenumber = phase / (fields.by_element(wavenumber > 0) + eps() * half)
    depth = mean_wavenumber**2 * fields.by_element(fields.p) / fields.by_element(fields.w)
    return xp.where((phase > 1) & (mean_wavenumber * half > _MOST_RADIANS), depth, 0.0)
