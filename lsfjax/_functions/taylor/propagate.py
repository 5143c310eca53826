"""Run a traced program on power series in place of numbers.

A program may branch at the very point, as hypot(x, 1) does at 1. So it is run for t just to one side of 0, where
each comparison has an answer. An operation without a rule here is expanded through its derivative.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Var

from lsfjax._base.arrays import Array, eps, freeze, namespace, real_dtype, traced

from . import series
from .operands import Series, at_zero, chosen, contraction, count_of, known_zero, linear, power, terms_of
from .steps import bind, body_of, call, in_special_function, inexact, is_jax_sinc, name_called, needed_steps

_MOST_DERIVATIVES = 250  # for one operation: a rule that calls itself twice doubles the work with each order
_FITTED_ORDER = 6  # up to which the derivatives of a rational fit are those of the function that it stands for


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

        for step in needed_steps(jaxpr):
            operands = [read(variable) for variable in step.invars]
            varies = any(isinstance(operand, Series) for operand in operands)
            values |= zip(step.outvars, self._apply(step, operands) if varies else bind(step, operands), strict=True)
        return [read(variable) for variable in jaxpr.outvars]

    def _apply(self, step: Any, operands: list[Any]) -> list[Any]:
        name, called = step.primitive.name, name_called(step)
        count = count_of(operands)
        if count == 1:
            return bind(step, [at_zero(operand) for operand in operands])
        if called == "sinc" and is_jax_sinc(step):
            return [self._rounded(series.sinc(operands[0].terms))]
        if name in _CALLS or called in _EXACT_BODIES:
            results = self.run(body_of(step), operands)
            return self._as_fit(results) if called == "polyval" and in_special_function(step) else results
        if name == "cond":
            return self._cond(step, operands)
        if name == "scan":
            return self._scan(step, operands)
        if name == "while":
            return self._unknown(step, operands, "a while_loop stops when the value is right, not its derivatives")
        if name in _LINEAR:
            return linear(step, operands)
        if name == "dot_general":
            return [self._rounded(contraction(step, *operands))]
        if name in ("reduce_max", "reduce_min"):
            return [Series(self._extreme_over(step.params["axes"], operands[0].terms, name == "reduce_max"))]
        result = self._elementwise(step, operands, count)
        return self._by_derivative(step, operands) if result is None else [result]

    def _elementwise(self, step: Any, operands: list[Any], count: int) -> Any:
        """None if there is no rule."""
        name, result = step.primitive.name.removesuffix("_to"), step.outvars[0].aval

        def terms(position: int) -> Array:
            return terms_of(operands[position], count, result.shape)

        if name in _OF_ONE_SERIES:
            return self._rounded(_OF_ONE_SERIES[name](terms(0)))
        if name in ("erf", "erfc"):  # newer JAX takes seconds to trace their derivative rules twenty times
            u, factor = terms(0), (2 if name == "erf" else -2) / np.sqrt(np.pi)
            slope = factor * series.product(series.exp(-series.product(u, u))[:-1], series.derivative(u))
            return self._rounded(series.integral(bind(step, [u[0]])[0], slope))
        if name in ("add", "add_any", "sub"):
            return self._rounded(terms(0) - terms(1) if name == "sub" else terms(0) + terms(1))
        if name == "mul" and any(map(known_zero, operands)):  # as a derivative rule does with a fixed argument
            return np.zeros(result.shape, result.dtype)
        if name in ("mul", "div"):
            return self._rounded((series.product if name == "mul" else series.quotient)(terms(0), terms(1)))
        if name == "integer_pow":
            return self._rounded(series.whole_power(terms(0), step.params["y"]))
        if name == "pow":
            return self._rounded(power(terms(0), terms(1) if isinstance(operands[1], Series) else None, operands[1]))
        if name == "select_n":
            return Series(chosen(operands[0], [terms(case) for case in range(1, len(operands))]))
        if name == "convert_element_type" and inexact(result):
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
            return bind(step, [u[0] + direction * (eps() * abs(u[0]) + np.finfo(real_dtype()).tiny)])[0]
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
        values = bind(step, [at_zero(operand) for operand in operands])
        varying = [i for i, operand in enumerate(operands) if isinstance(operand, Series)]
        smooth = [i for i, variable in enumerate(step.outvars) if inexact(variable.aval)]
        if not smooth:
            return values

        def slopes_of(inputs: list[Array], tangents: list[Array]) -> list[Array]:
            def outputs(*varied: Array) -> list[Array]:
                replaced = dict(zip(varying, varied, strict=True))
                results = call(step, [replaced.get(i, value) for i, value in enumerate(inputs)])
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
            name = name_called(step) or step.primitive.name
            return self._unknown(step, operands, f"JAX cannot differentiate {name} that often")
        finally:
            self._depth -= 1
        for i, slope in zip(smooth, slopes, strict=True):
            slope = terms_of(slope, count_of(operands) - 1, step.outvars[i].aval.shape)
            values[i] = self._rounded(series.integral(values[i], slope))
        return values

    def _unknown(self, step: Any, operands: list[Any], obstacle: str) -> list[Any]:
        self.obstacle = obstacle
        values = functools.cache(lambda: bind(step, [at_zero(operand) for operand in operands]))
        return [
            Series(np.full((count_of(operands), *variable.aval.shape), np.nan))
            if inexact(variable.aval)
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
            Series(chosen(index, [terms_of(value, count_of(operands), variable.aval.shape) for value in case]))
            if inexact(variable.aval)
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
                items = [terms_of(item, count_of(operands), aval.shape) for item in items]
                stacks.append(Series(namespace(items).stack(items, axis=1)))
            else:
                stacks.append(namespace(items).asarray(items, aval.dtype).reshape(len(items), *aval.shape))
        return [*state, *stacks]
