"""Run a traced program on known points with NumPy, which needs no compiling and no dispatch."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special

from lsfjax._base.arrays import Array, eps, real_dtype
from lsfjax._base.members import each_member, has_members, known_array

from .program import Listing, Step, operations_in

# A step that NumPy lacks goes to JAX, which compiles it once for each shape. So points go in blocks of just two
# sizes: a small one for a mesh, and for a survey one so large that dispatch does not dominate.
_SMALL, _LARGE = 1024, 8192


def _multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A complex infinity stays one. NumPy can make both its parts NaN, and then no division brings it back to 0."""
    product = a * b
    if not np.iscomplexobj(product) or np.isfinite(product).all():
        return product
    is_infinite = (np.isinf(a) & (np.abs(b) > 0)) | (np.isinf(b) & (np.abs(a) > 0))
    return np.where(is_infinite & ~np.isinf(product), np.inf, product)


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A finite number over a complex infinity is 0, as in XLA."""
    ratio = np.divide(a, b)
    if not np.iscomplexobj(ratio) or np.isfinite(ratio).all():
        return ratio
    return np.where(np.isinf(b) & np.isfinite(a), 0, ratio)


def _rsqrt(x: np.ndarray) -> np.ndarray:
    return _divide(np.ones(()), np.sqrt(x))


def _logistic(x: np.ndarray) -> np.ndarray:
    return _divide(np.ones(()), 1 + np.exp(-x)) if np.iscomplexobj(x) else scipy.special.expit(x)


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Multiplying by 1j would turn an infinite part into NaN."""
    z = np.empty(np.broadcast_shapes(np.shape(real), np.shape(imaginary)), complex)
    z.real, z.imag = real, imaginary
    return z


def _integer_power(x: np.ndarray, y: int) -> np.ndarray:
    """By squaring, as XLA does. NumPy's general power is twenty times slower."""
    if y < 0:
        return _divide(np.ones((), x.dtype), _integer_power(x, -y))
    if y < 2:
        return x if y else np.ones_like(x)
    even_part = _integer_power(_multiply(x, x), y // 2)
    return _multiply(even_part, x) if y % 2 else even_part


def _same(x: np.ndarray) -> np.ndarray:
    return x


_SAME_NAME = (
    "abs add cbrt ceil conj cos cosh exp exp2 expm1 floor imag log log1p real sign sin sinh sqrt square tan tanh"
)
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: getattr(np, name) for name in ("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "pow")},
    **{"add_any": np.add, "sub": np.subtract, "mul": _multiply, "div": _divide, "neg": np.negative},
    **{"rem": np.fmod, "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"erf": scipy.special.erf, "erfc": scipy.special.erfc, "logistic": _logistic},
    **{"convert_element_type": _same, "copy": _same, "stop_gradient": _same},
    "complex": _complex,
    "rsqrt": _rsqrt,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "select_n": lambda which, no, yes: np.where(which, yes, no),
    "integer_pow": _integer_power,
}
_ANALYTIC = {"add", "sub", "mul", "div", "neg", "integer_pow", "square", "sqrt", "exp", "sin", "cos", "sinh", "cosh"}
_EXACT = {"abs", "neg", "sign", "ceil", "floor", "rem", "max", "min", "clamp", "select_n", "convert_element_type"}
_ARRANGING = {"concatenate", "stack", "transpose", "reshape", "broadcast_in_dim"}
_DIFFERS_ON_INTEGERS = {"div", "pow", "convert_element_type"}  # in rounding, or in what happens out of range


def run_on_host(
    listing: Listing, x: np.ndarray, parameters: Sequence[Array], dice: np.random.Generator | None = None
) -> list[np.ndarray]:
    """The program's outputs, with the axes of x in front. With `dice`, each step rounds up or down at random."""
    flat = x.astype(real_dtype(), copy=False).reshape(-1, *listing.point)
    shape = x.shape[: x.ndim - len(listing.point)]
    parameters = [known_array(p, jax.dtypes.canonicalize_dtype(known_array(p).dtype)) for p in parameters]
    blocks = [_run(listing, flat[at : at + _LARGE], parameters, dice) for at in range(0, max(len(flat), 1), _LARGE)]
    joined = blocks[0] if len(blocks) == 1 else map(np.concatenate, zip(*blocks, strict=True))
    return [values.reshape(shape + values.shape[1:]) for values in joined]


def is_analytic(listing: Listing) -> bool:
    """Whether all that depends on x is done by scalar steps that NumPy continues to complex x."""
    return all(step.name in _ANALYTIC and not step.result.ndim for step in listing.steps if any(step.varying))


def run_off_axis(listing: Listing, z: np.ndarray, parameters: Sequence[Array]) -> list[np.ndarray]:
    """The outputs of an analytic program at complex points."""
    values = listing.start(z, parameters)
    for step in listing.steps:
        operands = [values[index] for index in step.inputs]
        if any(step.varying):
            results = [ELEMENTWISE[step.name](*operands, *_exponent(step))]
        else:
            results = _by_numpy(step, operands) or _by_jax(step, operands, 0)
        for index, value in zip(step.outputs, results, strict=True):
            values[index] = value
    return [values[index] for index in listing.outputs]


def _exponent(step: Step) -> list[int]:
    return [step.equation.params["y"]] if step.name == "integer_pow" else []


class _Shortcut(NamedTuple):
    """What running a step needs to know of it, worked out once."""

    function: Callable[..., Any] | None  # if it takes and gives one number a point, and NumPy has it
    dtype: Any
    rounds: bool


def _shortcuts(listing: Listing) -> list[_Shortcut]:
    def of(step: Step) -> _Shortcut:
        if not (_is_elementwise(step) and step.result.ndim == 0):
            return _Shortcut(None, None, _rounds(step))
        function, exponent = ELEMENTWISE[step.name], _exponent(step)
        return _Shortcut((lambda x: function(x, *exponent)) if exponent else function, step.result.dtype, _rounds(step))

    if _shortcuts not in listing.notes:
        listing.notes[_shortcuts] = [of(step) for step in listing.steps]
    return listing.notes[_shortcuts]


def _is_elementwise(step: Step) -> bool:
    if step.name not in ELEMENTWISE or not isinstance(step.result.dtype, np.dtype):
        return False
    if step.name == "select_n" and len(step.inputs) != 3:
        return False
    return not (step.name in _DIFFERS_ON_INTEGERS and step.result.dtype.kind in "iu")


def _run(
    listing: Listing, x: np.ndarray, parameters: Sequence[Array], dice: np.random.Generator | None
) -> list[np.ndarray]:
    """A value that depends on x has the points as its first axis."""
    values = listing.start(x, parameters)
    for step, (function, dtype, rounds) in zip(listing.steps, _shortcuts(listing), strict=True):
        operands = [values[index] for index in step.inputs]
        if function is None:
            results = _by_numpy(step, operands) or _arranged(step, operands, len(x)) or _by_jax(step, operands, len(x))
        else:
            results = [known_array(function(*operands), dtype)]
        if dice is not None and rounds:
            results = [results[0] * (1 + _misroundings(dice, results[0]))]
        for index, value in zip(step.outputs, results, strict=True):
            values[index] = value
    return [
        values[index] if index in listing.varying else _at_every_point(values[index], len(x))
        for index in listing.outputs
    ]


def _at_every_point(value: Any, count: int) -> np.ndarray:
    return np.broadcast_to(value, (count, *np.shape(value)))


def _misroundings(dice: np.random.Generator, like: np.ndarray) -> np.ndarray:
    """Minus, zero or plus the precision."""
    choices = np.array([-eps(), 0, eps()], like.dtype)
    return choices[dice.integers(0, 3, like.shape, np.int8)]


def _rounds(step: Step) -> bool:
    inexact = step.name in ELEMENTWISE and step.name not in _EXACT
    return inexact and any(step.varying) and step.result.dtype == real_dtype()


def _by_numpy(step: Step, operands: list[Any]) -> list[np.ndarray] | None:
    options, lead = step.equation.params, any(step.varying)
    if not step.outputs or not isinstance(step.result.dtype, np.dtype):
        return None
    if step.name == "iota":
        return [np.indices(options["shape"], step.result.dtype)[options["dimension"]]]
    if step.name == "squeeze":
        return [np.squeeze(known_array(operands[0]), tuple(axis + lead for axis in options["dimensions"]))]
    if step.name == "broadcast_in_dim" and not lead and len(operands) == 1:
        shape, kept = options["shape"], options["broadcast_dimensions"]
        return [np.broadcast_to(np.expand_dims(operands[0], [a for a in range(len(shape)) if a not in kept]), shape)]
    if step.name == "slice":
        starts, strides = options["start_indices"], options["strides"]
        index: Any = (..., *map(slice, starts, options["limit_indices"], strides or [1] * len(starts)))
        return [known_array(operands[0])[index]]
    if step.name == "dynamic_slice" and not step.varying[0] and len(operands) == 2 and options["slice_sizes"] == (1,):
        return [np.take(known_array(operands[0]), operands[1], mode="clip")[..., None]]
    if step.name == "searchsorted" and not step.varying[0] and (side := _side_of(step)):
        return [np.searchsorted(operands[0], operands[1], side).astype(step.result.dtype)]
    if not _is_elementwise(step):
        return None
    # An operand is a scalar or has the result's rank.
    rank = 1 + step.result.ndim
    operands = [
        a.reshape(a.shape + (1,) * (rank - a.ndim)) if varies else known_array(a)
        for a, varies in zip(operands, step.varying, strict=True)
    ]
    return [known_array(ELEMENTWISE[step.name](*operands, *_exponent(step)), step.result.dtype)]


def _arranged(step: Step, operands: list[Any], count: int) -> list[np.ndarray] | None:
    """The steps by which a formula builds a matrix at each point."""
    if step.name not in _ARRANGING or not isinstance(step.result.dtype, np.dtype):
        return None
    options, shape = step.equation.params, step.result.shape
    if not any(step.varying):
        once = _arranged(step._replace(varying=(True,) * len(operands)), [known_array(a)[None] for a in operands], 1)
        return once and [once[0][0]]
    arrays = [a if varies else _at_every_point(a, count) for a, varies in zip(operands, step.varying, strict=True)]
    match step.name:
        case "concatenate":
            return [np.concatenate(arrays, axis=1 + options["dimension"])]
        case "stack":
            return [np.stack(arrays, axis=1 + options["axis"])]
        case "transpose":
            return [arrays[0].transpose(0, *(1 + axis for axis in options["permutation"]))]
        case "reshape" if options["dimensions"] is None:
            return [arrays[0].reshape(count, *shape)]
        case "broadcast_in_dim":
            new = [1 + axis for axis in range(len(shape)) if axis not in options["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(arrays[0], new), (count, *shape))]
    return None


def _side_of(lookup: Step) -> Any:
    """JAX keeps that argument of `searchsorted` only in the comparison that its bisection makes."""
    operations = operations_in(lookup.equation.params["jaxpr"])
    sides = [side for name, side in (("lt_to", "right"), ("le_to", "left")) if name in operations]
    return sides[0] if "scan" in operations and len(sides) == 1 and len(lookup.inputs) == 2 else None


def _by_jax(step: Step, operands: list[Any], count: int) -> list[Any]:
    if has_members(operands):
        return each_member(lambda own: _by_jax(step, own, count), operands)
    with jax.core.eval_context():  # the values are known, even if some caller is being traced
        if not any(step.varying):
            return step.bind(*operands)
        size = _SMALL if count <= _SMALL else _LARGE
        padded = [
            np.resize(a, (size, *a.shape[1:])) if varies and not _is_key(a) else a
            for a, varies in zip(operands, step.varying, strict=True)
        ]
        results = jax.vmap(step.bind, tuple(0 if varies else None for varies in step.varying))(*padded)
    return [result if _is_key(result) else np.asarray(result)[:count] for result in results]


def _is_key(value: Any) -> bool:
    """NumPy cannot hold random keys, so those stay with JAX, padding and all."""
    return not isinstance(value.dtype, np.dtype)
