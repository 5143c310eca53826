"""A tail continued past the point at which its formula stops making sense."""

from collections.abc import Callable, Sequence

import numpy as np

from lsfjax._base.arrays import Array, namespace, record, static

from .coefficients import Coefficients, at_each_entry


@record
class Continuation:
    """Beyond the first of `nodes`, each coefficient is the polynomial in 1 / (x - origin) through all of them.

    One node holds it level. More follow a Coulomb, centrifugal or polarization tail. The result is linear in the
    samples at the nodes, so it changes with the problem's parameters and has their derivatives.
    """

    nodes: Array  # from the outermost inwards
    origin: Array
    uncertainty: Array  # of q / w, as far as the formula could show it
    outwards: int = static()  # -1 on the left, and 1 on the right
    is_wall: bool = static()  # whether the formula was still rising, so that its height here stands for infinity

    def covers(self, x: Array) -> Array:
        return self.outwards * (x - self.nodes[0]) > 0

    def __call__(self, at_nodes: Array, x: Array) -> Array:
        """One coefficient at x, by Newton's divided differences, which keep a constant exact."""
        if len(self.nodes) == 1:
            return at_nodes[0]
        unit, each_entry = self.nodes[0] - self.origin, (..., *[None] * (at_nodes.ndim - 1))
        t, nodes = (unit / (x - self.origin))[each_entry], (unit / (self.nodes - self.origin))[each_entry]
        value, product, differences = at_nodes[0], 1.0, at_nodes
        for order in range(1, len(nodes)):
            differences = (differences[1:] - differences[:-1]) / (nodes[order:] - nodes[:-order])
            product = product * (t - nodes[order - 1])
            value = value + differences[0] * product
        return value


def uncertainty(tails: Sequence[Continuation], x: Array) -> Array:
    """The uncertainty of q / w."""
    return sum((tail.uncertainty * tail.covers(x) for tail in tails), start=0.0)


def continued(sample: Callable[[Array], Coefficients], tails: Sequence[Continuation], x: Array) -> Coefficients:
    """`sample(x)`, but for the points that one of the `tails` covers. The formula never sees those."""
    if not tails:
        return sample(x)
    tail, xp = tails[0], namespace(x, tails)
    covered = tail.covers(x)
    near = continued(sample, tails[1:], xp.where(covered, tail.nodes[0], x))
    with np.errstate(all="ignore"):
        far = [tail(at_nodes, xp.where(covered, x, tail.nodes[0])) for at_nodes in sample(tail.nodes)]
    where = namespace(near, far, covered).where
    return Coefficients(*(where(at_each_entry(covered, b), a, b) for a, b in zip(far, near, strict=True)))
