"""Run a traced program on power series in place of numbers.

A program may branch at the very point, as hypot(x, 1) does at 1. So it is run for t just to one side of 0, where
each comparison has an answer. An operation without a rule here is expanded through its derivative.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from lsfjax._base.arrays import Array, eps, freeze, namespace, real_dtype, traced

from . import series

_MOST_DERIVATIVES = 250  # for one operation: a rule that calls itself twice doubles the work with each order
_FITTED_ORDER = 6  # up to which the derivatives of a rational fit are those of the function that it stands for
_PADDED_TO = 24  # terms, enough for the paper's order 20
_JAX = Path(jax.__file__).parent


@dataclasses.dataclass(frozen=True)
class Series:
    """A value that depends on t. Any other value is a plain array."""

    terms: Array


def _root(exponent: float, name: str) -> Callable[[Array], Array]:
    return lambda u: series.power(u, exponent, getattr(namespace(u), name)(u[0]))


_OF_ONE_SERIES: dict[str, Callable[[Array], Array]] = {
    "neg": lambda u: -u,
    "square": lambda u: series.product(u, u),
    "sqrt": _root(1 / 2, "sqrt"),
    "cbrt": _root(1 / 3, "cbrt"),
    "rsqrt": lambda u: series.power(u, -1 / 2, 1 / namespace(u).sqrt(u[0])),
    "exp": series.exp,
    "exp2": lambda u: series.exp(np.log(2) * u),
    "expm1": lambda u: series.starting_at(namespace(u).expm1(u[0]), series.exp(u)),
    "log": lambda u: series.log(u, namespace(u).log(u[0])),
    "log1p": lambda u: series.log(series.starting_at(1 + u[0], u), namespace(u).log1p(u[0])),
    "cos": lambda u: series.cos_and_sin(u)[0],
    "sin": lambda u: series.cos_and_sin(u)[1],
    "tan": lambda u: series.quotient(*series.cos_and_sin(u)[::-1]),
    "cosh": lambda u: series.cosh_and_sinh(u)[0],
    "sinh": lambda u: series.cosh_and_sinh(u)[1],
    "tanh": lambda u: series.starting_at(namespace(u).tanh(u[0]), 2 * series.logistic(2 * u)),
    "logistic": series.logistic,
}
_COMPARISONS = {"lt": [-1], "le": [-1, 0], "eq": [0], "ge": [0, 1], "gt": [1]}  # and the signs of a - b that pass
_STEPS = {"floor", "ceil", "round"}
_LINEAR = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "pad", "concatenate", "stack"),
    *("gather", "dynamic_slice", "dynamic_update_slice", "reduce_sum", "cumsum", "real", "imag", "conj", "complex"),
    *("copy", "stop_gradient"),
}
_CALLS = {"jit", "closed_call", "remat2", "custom_vjp_call"}
# Their bodies are exact formulas, while their derivative rules cancel for large arguments or call themselves twice.
_EXACT_BODIES = {"logaddexp", "logaddexp2", "hypot", "i0_impl", "i1_impl", "poch"}


class Propagation:
    """One run, for t of the sign `side`. Each operation errs at random by about `noise`, relatively.

    What cannot be expanded becomes NaN, which is harmless in a branch that is not taken. `obstacle` then says why.
    """

    def __init__(self, rules: dict[Any, Any], side: int, noise: float = 0.0) -> None:
        self._rules = rules  # traced derivative rules, which the runs of one program share
        self.obstacle = ""
        self.branched = False  # whether the side can have mattered
        self._side, self._noise, self._random = side, noise, np.random.default_rng(0)
        self._depth = self._derivatives = 0  # of the rules being expanded, and how many the outermost has needed

    def run(self, program: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
        values |= zip(jaxpr.invars, inputs, strict=True)

        def read(variable: Any) -> Any:
            return values[variable] if isinstance(variable, Var) else np.asarray(variable.val, variable.aval.dtype)

        for step in _needed_steps(jaxpr):
            operands = [read(variable) for variable in step.invars]
            varies = any(isinstance(operand, Series) for operand in operands)
            values |= zip(step.outvars, self._apply(step, operands) if varies else _bind(step, operands), strict=True)
        return [read(variable) for variable in jaxpr.outvars]

    def _apply(self, step: Any, operands: list[Any]) -> list[Any]:
        name, called = step.primitive.name, _name_called(step)
        count = _count(operands)
        if count == 1:
            return _bind(step, [_at_zero(operand) for operand in operands])
        if called == "sinc" and _is_jax_sinc(step):
            return [self._rounded(series.sinc(operands[0].terms))]
        if name in _CALLS or called in _EXACT_BODIES:
            results = self.run(_body(step), operands)
            return self._as_fit(results) if called == "polyval" and _in_special_function(step) else results
        if name == "cond":
            return self._cond(step, operands)
        if name == "scan":
            return self._scan(step, operands)
        if name == "while":
            return self._unknown(step, operands, "a while_loop stops when the value is right, not its derivatives")
        if name in _LINEAR:
            return _linear(step, operands)
        if name == "dot_general":
            return [self._rounded(_contraction(step, *operands))]
        if name in ("reduce_max", "reduce_min"):
            return [Series(self._extreme_over(step.params["axes"], operands[0].terms, name == "reduce_max"))]
        result = self._elementwise(step, operands, count)
        return self._by_derivative(step, operands) if result is None else [result]

    def _elementwise(self, step: Any, operands: list[Any], count: int) -> Any:
        """None if there is no rule."""
        name, result = step.primitive.name.removesuffix("_to"), step.outvars[0].aval

        def terms(position: int) -> Array:
            return _terms(operands[position], count, result.shape)

        if name in _OF_ONE_SERIES:
            return self._rounded(_OF_ONE_SERIES[name](terms(0)))
        if name in ("erf", "erfc"):  # newer JAX takes seconds to trace their derivative rules twenty times
            u, factor = terms(0), (2 if name == "erf" else -2) / np.sqrt(np.pi)
            slope = factor * series.product(series.exp(-series.product(u, u))[:-1], series.derivative(u))
            return self._rounded(series.integral(_bind(step, [u[0]])[0], slope))
        if name in ("add", "add_any", "sub"):
            return self._rounded(terms(0) - terms(1) if name == "sub" else terms(0) + terms(1))
        if name == "mul" and any(map(_known_zero, operands)):  # as a derivative rule does with a fixed argument
            return np.zeros(result.shape, result.dtype)
        if name in ("mul", "div"):
            return self._rounded((series.product if name == "mul" else series.quotient)(terms(0), terms(1)))
        if name == "integer_pow":
            return self._rounded(series.whole_power(terms(0), step.params["y"]))
        if name == "pow":
            return self._rounded(_power(terms(0), terms(1) if isinstance(operands[1], Series) else None, operands[1]))
        if name == "select_n":
            return Series(_chosen(operands[0], [terms(case) for case in range(1, len(operands))]))
        if name == "convert_element_type" and _inexact(result):
            return Series(terms(0) if result.dtype.kind == "c" else terms(0).real)
        return self._branching(name, step, terms)

    def _branching(self, name: str, step: Any, terms: Callable[[int], Array]) -> Any:
        """The operations that depend on the side."""
        if name in (*_COMPARISONS, "ne"):
            xp = namespace(a := freeze(terms(0)), b := freeze(terms(1)))
            sign = self._sign(xp.where((a == b) | ((a != a) & (series.orders(a) > 0)), 0, a - b))
            return sign != 0 if name == "ne" else xp.isin(sign, np.array(_COMPARISONS[name]))
        if name in ("max", "min"):
            return Series(self._extreme(terms(0), terms(1), name == "max"))
        if name == "clamp":
            return Series(self._extreme(self._extreme(terms(0), terms(1), True), terms(2), False))
        if name in _STEPS or name == "convert_element_type":
            u = freeze(terms(0))
            direction = self._sign(series.starting_at(0 * u[0], u))
            return _bind(step, [u[0] + direction * (eps() * abs(u[0]) + np.finfo(real_dtype()).tiny)])[0]
        if name == "abs" and np.iscomplexobj(terms(0)):
            return self._rounded(_OF_ONE_SERIES["sqrt"](series.product(terms(0), terms(0).conj()).real))
        if name in ("sign", "abs", "bessel_i0e", "bessel_i1e") and not np.iscomplexobj(terms(0)):
            sign = self._sign(terms(0))
            size = sign[None] * terms(0)
            if name in ("sign", "abs"):
                return sign if name == "sign" else Series(size)
            odd = name == "bessel_i1e"
            return self._rounded(series.scaled_bessel(size, n=int(odd)) * (sign[None] if odd else 1))
        return None

    def _sign(self, u: Array) -> Array:
        self.branched = True
        return series.sign(freeze(u), self._side)

    def _extreme(self, a: Array, b: Array, largest: bool) -> Array:
        sign = self._sign(a - b)[None]
        return namespace(a, b).where((sign == (-1 if largest else 1)) | (b[:1] != b[:1]), b, a)

    def _extreme_over(self, axes: Sequence[int], u: Array, largest: bool) -> Array:
        for axis in sorted(axes, reverse=True):
            u = functools.reduce(lambda a, b: self._extreme(a, b, largest), namespace(u).moveaxis(u, 1 + axis, 0))
        return u

    def _rounded(self, terms: Array) -> Series:
        """The constant term stays as it is, so that all runs meet the same ties."""
        if not self._noise:
            return Series(terms)
        errors = self._noise * self._random.uniform(1, 2, terms.shape) * self._random.choice([-1, 1], terms.shape)
        return Series(terms + terms * np.where(series.orders(terms) > 0, errors, 0))

    def _by_derivative(self, step: Any, operands: list[Any]) -> list[Any]:
        """y' = g'(u) u', where g' is JAX's derivative rule, and needs one term fewer."""
        self._derivatives = self._derivatives + 1 if self._depth else 0
        if self._derivatives > _MOST_DERIVATIVES:
            return self._unknown(step, operands, "its derivative rules multiply too fast for this order")
        values = _bind(step, [_at_zero(operand) for operand in operands])
        varying = [i for i, operand in enumerate(operands) if isinstance(operand, Series)]
        smooth = [i for i, variable in enumerate(step.outvars) if _inexact(variable.aval)]
        if not smooth:
            return values

        def slopes_of(inputs: list[Array], tangents: list[Array]) -> list[Array]:
            def outputs(*varied: Array) -> list[Array]:
                replaced = dict(zip(varying, varied, strict=True))
                results = _call(step, [replaced.get(i, value) for i, value in enumerate(inputs)])
                return [results[i] for i in smooth]

            return jax.jvp(outputs, [inputs[i] for i in varying], tangents)[1]

        shapes = [jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in step.invars]
        shorter = [Series(operand.terms[:-1]) if i in varying else operand for i, operand in enumerate(operands)]
        rates = [Series(series.derivative(operands[i].terms)) for i in varying]
        self._depth += 1
        try:
            key = (*step.outvars, *varying)
            if key not in self._rules:
                self._rules[key] = jax.make_jaxpr(slopes_of)(shapes, [shapes[i] for i in varying])
            slopes = self.run(self._rules[key], [*shorter, *rates])
        except (NotImplementedError, ValueError, jax.errors.UnexpectedTracerError):
            name = _name_called(step) or step.primitive.name
            return self._unknown(step, operands, f"JAX cannot differentiate {name} that often")
        finally:
            self._depth -= 1
        for i, slope in zip(smooth, slopes, strict=True):
            slope = _terms(slope, _count(operands) - 1, step.outvars[i].aval.shape)
            values[i] = self._rounded(series.integral(values[i], slope))
        return values

    def _unknown(self, step: Any, operands: list[Any], obstacle: str) -> list[Any]:
        self.obstacle = obstacle
        values = functools.cache(lambda: _bind(step, [_at_zero(operand) for operand in operands]))
        return [
            Series(np.full((_count(operands), *variable.aval.shape), np.nan))
            if _inexact(variable.aval)
            else values()[i]
            for i, variable in enumerate(step.outvars)
        ]

    def _as_fit(self, results: list[Any]) -> list[Any]:
        self.obstacle = f"JAX computes a special function in it from a fit, which holds to order {_FITTED_ORDER} only"
        return [
            Series(value.terms * np.where(series.orders(value.terms) > _FITTED_ORDER, np.nan, 1))
            if isinstance(value, Series)
            else value
            for value in results
        ]

    def _cond(self, step: Any, operands: list[Any]) -> list[Any]:
        (index, *inputs), branches = operands, step.params["branches"]
        if not traced(index):
            return self.run(branches[int(index)], inputs)
        cases = zip(*(self.run(branch, inputs) for branch in branches), strict=True)
        return [
            Series(_chosen(index, [_terms(value, _count(operands), variable.aval.shape) for value in case]))
            if _inexact(variable.aval)
            else jax.lax.select_n(index, *case)
            for variable, case in zip(step.outvars, cases, strict=True)
        ]

    def _scan(self, step: Any, operands: list[Any]) -> list[Any]:
        """Unrolled. What is scanned over, or stacked, has one axis more than it has in the body."""
        body = step.params["jaxpr"]
        rows_in = sum(outer.aval.ndim > inner.ndim for outer, inner in zip(step.invars, body.in_avals, strict=True))
        carried = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(step.outvars, body.out_avals, strict=True))
        fixed = len(operands) - rows_in - carried
        state, rows = operands[fixed : fixed + carried], {}
        for i in range(step.params["length"])[:: -1 if step.params["reverse"] else 1]:
            row = [Series(x.terms[:, i]) if isinstance(x, Series) else x[i] for x in operands[fixed + carried :]]
            results = self.run(body, [*operands[:fixed], *state, *row])
            state, rows[i] = results[:carried], results[carried:]
        stacks = []
        for column, aval in enumerate(body.out_avals[carried:]):
            items = [rows[i][column] for i in sorted(rows)]
            if any(isinstance(item, Series) for item in items):
                items = [_terms(item, _count(operands), aval.shape) for item in items]
                stacks.append(Series(namespace(items).stack(items, axis=1)))
            else:
                stacks.append(namespace(items).asarray(items, aval.dtype).reshape(len(items), *aval.shape))
        return [*state, *stacks]


def _needed_steps(jaxpr: Any) -> list[Any]:
    """A derivative rule also computes its function's value, which would start the expansion over."""
    needed, steps = {variable for variable in jaxpr.outvars if not isinstance(variable, Literal)}, []
    for step in reversed(jaxpr.eqns):
        if needed.intersection(step.outvars):
            needed.update(variable for variable in step.invars if not isinstance(variable, Literal))
            steps.append(step)
    return steps[::-1]


def _call(step: Any, operands: Sequence[Array]) -> list[Array]:
    typed = [
        operand if getattr(operand, "dtype", None) == variable.aval.dtype else _cast(operand, variable.aval.dtype)
        for operand, variable in zip(operands, step.invars, strict=True)
    ]
    results = step.primitive.bind(*typed, **step.primitive.get_bind_params(step.params))
    return list(results) if step.primitive.multiple_results else [results]


def _cast(value: Array, dtype: np.dtype) -> Array:
    return namespace(value).asarray(value if dtype.kind == "c" else value.real).astype(dtype)


def _computed(function: Callable[..., list[Array]], operands: Sequence[Array]) -> list[Array]:
    """Known operands give NumPy results, even under `jit`."""
    with contextlib.nullcontext() if traced(operands) else jax.core.eval_context():
        results = function(*operands)
    return [r if traced(r) or jnp.issubdtype(r.dtype, jax.dtypes.extended) else np.asarray(r) for r in results]


def _bind(step: Any, operands: Sequence[Array]) -> list[Array]:
    """The operation on plain values."""
    return _computed(lambda *values: _call(step, values), operands)


def _linear(step: Any, operands: list[Any]) -> list[Any]:
    """Term by term. Integer operands are indices."""
    arrays, axes, count = [], [], _count(operands)
    for operand, variable in zip(operands, step.invars, strict=True):
        arrays.append(_padded(_terms(operand, count, variable.aval.shape)) if _inexact(variable.aval) else operand)
        axes.append(0 if _inexact(variable.aval) else None)
    return [Series(terms[:count]) for terms in _computed(jax.vmap(lambda *values: _call(step, values), axes), arrays)]


def _contraction(step: Any, a: Any, b: Any) -> Array:
    def dot(a: Array, b: Array) -> list[Array]:
        return _call(step, [a, b])

    count = _count([a, b])
    if not isinstance(b, Series):
        return _computed(jax.vmap(dot, (0, None)), [_padded(a.terms), b])[0][:count]
    if not isinstance(a, Series):
        return _computed(jax.vmap(dot, (None, 0)), [a, _padded(b.terms)])[0][:count]
    pairs = _computed(jax.vmap(jax.vmap(dot, (None, 0)), (0, None)), [_padded(a.terms), _padded(b.terms)])[0]
    return namespace(pairs).stack([pairs[np.arange(k + 1), k - np.arange(k + 1)].sum(axis=0) for k in range(count)])


def _padded(terms: Array) -> Array:
    """JAX compiles an operation for each length, and every derivative rule on the way makes a series shorter."""
    return namespace(terms).pad(terms, [(0, -len(terms) % _PADDED_TO), *[(0, 0)] * (terms.ndim - 1)])


def _power(base: Array, exponent_terms: Array | None, exponent: Any) -> Array:
    xp = namespace(base)
    if exponent_terms is not None:
        return series.exp(series.product(exponent_terms, series.log(base, xp.log(base[0]))))
    if not traced(exponent) and np.isrealobj(exponent) and np.all(exponent % 1 == 0):
        distinct, which = np.unique(exponent, return_inverse=True)
        return _chosen(which.reshape(np.shape(exponent)), [series.whole_power(base, int(n)) for n in distinct])
    return series.power(base, exponent, base[0] ** exponent)


def _chosen(which: Array, cases: list[Array]) -> Array:
    xp, result = namespace(which, cases), cases[0]
    which = xp.broadcast_to(which, result.shape[1:])[None].astype(np.int32)
    for number, case in enumerate(cases[1:], 1):
        result = xp.where(which == number, case, result)
    return result


def _terms(value: Any, count: int, shape: tuple[int, ...]) -> Array:
    """Any value as a series of this length and shape."""
    if not isinstance(value, Series):
        return series.constant(namespace(value).broadcast_to(value, shape), np.empty((count, *shape)))
    terms = value.terms.reshape(count, *[1] * (len(shape) + 1 - value.terms.ndim), *value.terms.shape[1:])
    return namespace(terms).broadcast_to(terms, (count, *shape))


def _count(operands: Sequence[Any]) -> int:
    return next(len(operand.terms) for operand in operands if isinstance(operand, Series))


def _at_zero(value: Any) -> Array:
    return value.terms[0] if isinstance(value, Series) else value


def _known_zero(value: Any) -> bool:
    return not isinstance(value, Series) and not traced(value) and not np.any(value)


def _inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _body(step: Any) -> Any:
    return step.params.get("jaxpr", step.params.get("call_jaxpr"))


def _name_called(step: Any) -> str | None:
    """The name of the function, if the step calls one."""
    if step.primitive.name == "custom_jvp_call":
        return _body(step).jaxpr.debug_info.func_name
    return step.params.get("name")


def _is_jax_sinc(step: Any) -> bool:
    """A user's function may have that name too."""
    theirs = jax.make_jaxpr(jnp.sinc)(step.invars[0].aval).eqns[-1]
    return len(step.invars) == 1 and str(_body(theirs)) == str(_body(step))


def _in_special_function(step: Any) -> bool:
    """Whether the step was written in `jax.scipy`, not by the user."""
    files = (Path(frame.file_name) for frame in step.source_info.traceback.frames)
    return any(file.is_relative_to(_JAX) and "scipy" in file.relative_to(_JAX).parts for file in files)
