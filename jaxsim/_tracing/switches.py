"""The choices that a function makes at a point. Where one changes, it may jump or bend."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._tracing.replay import apply
from jaxsim._tracing.staging import Program, Staged
from jaxsim._tracing.traversal import Step, interpret

# JAX or jaxsim writes these smooth functions with choices.
_SMOOTH = {"logaddexp", "ndtr", "log_ndtr", "logit", "_betaln", "product_minus", "log_peak"}


class Switch(NamedTuple):
    choice: Array
    level: Array | None  # the smooth number that decides it; None if no one number does


def switches(function: Staged, x: Array) -> list[Switch]:
    """Those that depend on x. Calls are entered, but branches and loops are not."""
    found = []

    def visit(step: Step, operands: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        values, varies = [value for value, _ in operands], any(flag for _, flag in operands)
        if varies and step.callee is not None and step.function not in (*_SMOOTH, "searchsorted"):
            return interpret(step.callee, operands, visit, lambda value: (value, False))
        outputs = apply(step, *values)
        if varies and (switch := switch_of(step, values, outputs)) is not None:
            found.append(switch)
        return [(value, varies) for value in outputs]

    *constants, x = function.operands(x)
    inputs = [*((value, False) for value in constants), (x, True)]
    interpret(function.program.jaxpr, inputs, visit, lambda value: (value, False))
    return found


def switch_of(step: Step, operands: list[Any], outputs: list[Any]) -> Switch | None:
    name, first = step.function or step.name, operands[0]
    if name == "searchsorted" and jnp.ndim(first) == 1:
        gaps = jnp.asarray(operands[1])[..., None] - first
        return Switch(outputs[0], jnp.take_along_axis(gaps, abs(gaps).argmin(-1)[..., None], -1))
    if not jnp.issubdtype(step.inputs[0].dtype, jnp.floating):
        return None
    if name in ("lt", "le", "gt", "ge"):
        return Switch(outputs[0], first - operands[1])
    if name in ("max", "min"):
        return Switch(first > operands[1], first - operands[1])
    if name in ("argmax", "argmin"):
        return Switch(outputs[0], None)
    if name == "abs":
        return Switch(first > 0, first)
    if name == "rem":
        return Switch(jnp.round((first - outputs[0]) / operands[1]), first / operands[1])
    is_cast = name == "convert_element_type" and jnp.issubdtype(outputs[0].dtype, jnp.integer)
    if is_cast or name in ("sign", "floor", "ceil", "round"):
        return Switch(outputs[0], first)
    is_test = name in ("eq", "ne", "is_finite") and not step.is_on_itself
    return Switch(outputs[0], None) if is_test else None


def choices_and_levels(function: Staged, x: Array) -> tuple[Array, Array]:
    """Those of the switches that have a level, as two vectors."""
    pairs = [
        (jnp.zeros(0), jnp.zeros(0)),
        *(s for s in switches(function, x) if s.level is not None),
    ]
    choices, levels = (
        jnp.concatenate([jnp.ravel(part).astype(x.dtype) for part in parts])
        for parts in zip(*pairs, strict=True)
    )
    return choices, levels


def has_switches(function: Staged) -> bool:
    return _has_switches(function.program)


@functools.lru_cache(maxsize=256)
def _has_switches(program: Program) -> bool:
    return bool(jax.eval_shape(switches, *program.examples()))


def choice_code(function: Staged, x: Array) -> Array:
    """A hash of all the choices: two points on different branches almost surely differ in it."""
    weights, code = np.random.default_rng(0), jnp.zeros((), np.int32)
    for choice, _ in switches(function, x):
        odd = weights.integers(2**30, size=jnp.shape(choice), dtype=np.int32) * 2 + 1
        code += (choice.astype(np.int32) * odd).sum(dtype=np.int32)
    return code
