"""Where a log density loses its digits: in a sum of large terms, or at the ends of the floats."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._runtime.arguments import default_float
from jaxsim._runtime.loop import map_in_blocks
from jaxsim._tracing.replay import apply
from jaxsim._tracing.staging import Staged
from jaxsim._tracing.traversal import COPIES, Step, floats, interpret

_POWERS = {"exp", "exp2", "pow", "integer_pow", "reduce_prod", "erfc", "logistic"}
_CONSTANT, _VARIES, _IS_POWER = range(3)

_SUMS = {"add", "add_any", "sub"}


def spacing_at(function: Staged, point: Any) -> Array:
    """How far apart floats are at the largest term that the result is a sum of.

    Large terms that cancel leave a small result, which has their rounding and does not show it.
    """

    def visit(step: Step, operands: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        """A value comes with the size of its largest term, or with None if it is constant."""
        values, sizes = [x for x, _ in operands], [size for _, size in operands]
        varying = [size for size in sizes if size is not None]
        if varying and step.callee is not None and not step.has_rule:
            return interpret(step.callee, operands, visit, lambda x: (x, None))
        outputs = apply(step, *values)
        if not varying:
            return [(x, None) for x in outputs]
        if len(floats(outputs)) != 1 or not floats(values) or len(outputs) > 1:
            return [(x, abs(x) if floats([x]) else x) for x in outputs]
        (result,), size = outputs, abs(outputs[0])
        if step.name in _SUMS:
            size = functools.reduce(jnp.maximum, varying, size)
        elif step.name == "reduce_sum":
            size = jnp.maximum(size, jnp.max(varying[0], step.params["axes"], initial=0))
        elif step.name in COPIES:
            size = abs(apply(step, *varying)[0])
        elif step.name == "select_n":
            cases = [abs(x) if size is None else size for x, size in operands[1:]]
            size = apply(step, values[0], *cases)[0]
        elif step.name in ("mul", "div") and sizes[1] is None:
            size = abs(apply(step, sizes[0], values[1])[0])
        elif step.name == "mul" and sizes[0] is None:
            size = abs(values[0]) * sizes[1]
        return [(result, size)]

    function, point = jax.lax.stop_gradient((function, point))
    n_constants = len(function.constants)
    inputs = [
        (x, None if i < n_constants else jnp.zeros_like(x))
        for i, x in enumerate(function.operands(point))
    ]
    ((value, size),) = interpret(function.program.jaxpr, inputs, visit, lambda x: (x, None))
    size = jnp.where(jnp.isfinite(value), 0 if size is None else size, 0)
    return (size * jnp.finfo(value.dtype).eps).astype(default_float())


def _margins(function: Staged, point: Any) -> list[Array]:
    """For each log of a power or product, the log of its factor of room within the floats."""
    found = []

    def visit(step: Step, operands: list[tuple[Any, int]]) -> list[tuple[Any, int]]:
        values, kind = [x for x, _ in operands], max((k for _, k in operands), default=_CONSTANT)
        if kind and step.callee is not None and step.function not in ("logaddexp", "log_ndtr"):
            return interpret(step.callee, operands, visit, lambda x: (x, _CONSTANT))
        outputs = apply(step, *values)
        is_log = step.name in ("log", "log1p")
        if is_log and kind == _IS_POWER:
            info, size = jnp.finfo(outputs[0].dtype), outputs[0]
            room = jnp.minimum(size - np.log(info.tiny), np.log(info.max) - size)
            found.append(jnp.where(jnp.isfinite(size), room, jnp.inf).min(initial=jnp.inf))
        if kind and (is_log or step.name in _POWERS):
            is_square = step.params.get("y") == 2  # as in most log densities, and slow to overflow
            kind = _VARIES if is_log else kind if is_square else _IS_POWER
        return [(x, kind) for x in outputs]

    n_constants = len(function.constants)
    inputs = [(x, int(i >= n_constants)) for i, x in enumerate(function.operands(point))]
    interpret(function.program.jaxpr, inputs, visit, lambda x: (x, _CONSTANT))
    return found


def may_underflow(function: Staged, point: Any) -> bool:
    """Whether the function takes the log of a product or power at all. Most do not."""
    return bool(_margins_traced.eval_shape(function, point))


_margins_traced = jax.jit(_margins)


@jax.jit
def room_at(function: Staged, points: Any) -> Array:
    """The least such room at each of these points, which have one leading axis."""
    most = max(1, 2**22 // function.width)
    return map_in_blocks(lambda x: jnp.array(_margins(function, x)).min(), points, most)
