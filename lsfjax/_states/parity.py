"""Whether the parameters that are being differentiated keep a symmetric problem symmetric.

An even and an odd state then cannot turn into each other. That is worth knowing where they are all but tied, as in
a deep double well: their coupling is then only rounding, but their derivatives would divide it by the gap.
"""

import jax
import numpy as np

from lsfjax._assemble.interface import LinePencil
from lsfjax._base.arrays import Array, eps, freeze, namespace, traced
from lsfjax._eigen import Eigenpairs
from lsfjax._problem.operator import Operator
from lsfjax._problem.variations import Differentiated, variations_of, when_differentiated

_CLOSE = 1e8  # Across a gap of more roundings than this, rounding does not reach a derivative's sixth digit.
_ROUNDINGS = 1e3  # The odd part of a change counts only from this many of its roundings.


def keeps_parity(operator: Operator, matrices: LinePencil, pairs: Eigenpairs) -> Array:
    """1 or 0. It is also 0 where it matters too little to be worth finding out."""
    if operator.channels or not traced(operator):
        return 0.0
    known = freeze(pairs)
    if not (traced(known) or np.any(np.diff(known.values) < _CLOSE * known.resolution)):
        return 0.0
    return freeze(when_differentiated(_measure, operator, (matrices, known.vectors), np.zeros(())))


def _measure(differentiated: Differentiated, operator: Operator, solved: tuple[LinePencil, Array]) -> Array:
    # In compiled code every gradient would pay for this look, and a first derivative divides by the gap harmlessly.
    if (traced(solved) and differentiated.order < 2) or any(jax.tree.leaves(differentiated.mask(operator).geometry)):
        return np.zeros(())
    matrices, vectors = solved
    variations = variations_of(operator, differentiated)
    if variations is None:
        return np.zeros(())
    rule = matrices.quadrature(vectors)
    xp, x, density = namespace(rule, operator), rule.x, rule.weights * rule.density.sum(axis=1)
    changes = xp.nan_to_num(xp.concatenate(variations(x)))
    grain = eps() * (1 + xp.abs(x).max() / (x[-1] - x[0]))
    return 1.0 * xp.all(xp.abs(changes - changes[:, ::-1]) @ density <= _ROUNDINGS * grain * xp.abs(changes) @ density)
