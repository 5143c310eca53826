"""The steps of a traced program: what they are, and how to run one on plain values."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from lsfjax._base.arrays import Array, namespace, traced

_JAX = Path(jax.__file__).parent


def needed_steps(jaxpr: Any) -> list[Any]:
    """A derivative rule also computes its function's value, which would start the expansion over."""
    needed, steps = {variable for variable in jaxpr.outvars if not isinstance(variable, Literal)}, []
    for step in reversed(jaxpr.eqns):
        if needed.intersection(step.outvars):
            needed.update(variable for variable in step.invars if not isinstance(variable, Literal))
            steps.append(step)
    return steps[::-1]


def call(step: Any, operands: Sequence[Array]) -> list[Array]:
    typed = [
        operand if getattr(operand, "dtype", None) == variable.aval.dtype else _cast(operand, variable.aval.dtype)
        for operand, variable in zip(operands, step.invars, strict=True)
    ]
    results = step.primitive.bind(*typed, **step.primitive.get_bind_params(step.params))
    return list(results) if step.primitive.multiple_results else [results]


def _cast(value: Array, dtype: np.dtype) -> Array:
    return namespace(value).asarray(value if dtype.kind == "c" else value.real).astype(dtype)


def computed(function: Callable[..., list[Array]], operands: Sequence[Array]) -> list[Array]:
    """Known operands give NumPy results, even under `jit`."""
    with contextlib.nullcontext() if traced(operands) else jax.core.eval_context():
        results = function(*operands)
    return [r if traced(r) or jnp.issubdtype(r.dtype, jax.dtypes.extended) else np.asarray(r) for r in results]


def bind(step: Any, operands: Sequence[Array]) -> list[Array]:
    """The operation on plain values."""
    return computed(lambda *values: call(step, values), operands)


def inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def body_of(step: Any) -> Any:
    return step.params.get("jaxpr", step.params.get("call_jaxpr"))


def name_called(step: Any) -> str | None:
    """The name of the function, if the step calls one."""
    if step.primitive.name == "custom_jvp_call":
        return body_of(step).jaxpr.debug_info.func_name
    return step.params.get("name")


def is_jax_sinc(step: Any) -> bool:
    """A user's function may have that name too."""
    theirs = jax.make_jaxpr(jnp.sinc)(step.invars[0].aval).eqns[-1]
    return len(step.invars) == 1 and str(body_of(theirs)) == str(body_of(step))


def in_special_function(step: Any) -> bool:
    """Whether the step was written in `jax.scipy`, not by the user."""
    files = (Path(frame.file_name) for frame in step.source_info.traceback.frames)
    return any(file.is_relative_to(_JAX) and "scipy" in file.relative_to(_JAX).parts for file in files)
