"""Read off a formula whether it is a polynomial in x. One that is needs no closer look between its samples."""

import math

from lsfjax._programs.listing import Listing

_LINEAR = {"add", "add_any", "sub", "neg", "copy", "real", "imag", "conj", "complex", "reduce_sum"}
_ARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "stack", "pad"}


def degree(listing: Listing) -> float:
    """A bound on the degree, which is infinite unless the steps show a polynomial."""
    degrees = {0: 1.0}
    for step in listing.steps:
        given, found = [degrees.get(index, 0.0) for index in step.inputs], math.inf
        if not any(given):
            continue
        if step.name in _LINEAR | _ARRANGING or (step.name == "select_n" and not given[0]):
            found = max(given)
        elif (
            step.name == "convert_element_type"
            and step.result.dtype.itemsize >= step.equation.invars[0].aval.dtype.itemsize
        ):
            found = given[0] if step.result.dtype.kind in "fc" else math.inf
        elif step.name in ("mul", "dot_general") or (step.name == "div" and not given[1]):
            found = sum(given)
        elif step.name in ("square", "integer_pow") and (power := step.equation.params.get("y", 2)) > 0:
            found = power * given[0]
        degrees.update(dict.fromkeys(step.outputs, found))
    return max(degrees.get(index, 0.0) for index in listing.outputs)
