"""Whether a call is surely one of the library functions that have rules of their own.

A name is not enough. Under ``vmap`` a function keeps its name while its operands change their axes,
and under ``grad`` while it computes something else. So the call must have the genuine function's
formula, and its operands are followed to the axes of the result.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from jaxsim._numerics.special.compensated import product_minus
from jaxsim._numerics.special.logspace import log_sigmoid
from jaxsim._numerics.special.saddle_point import log1p_minus, log_peak
from jaxsim._numerics.special.textbook import CAREFUL
from jaxsim._tracing.traversal import Step, interpret, signature

# Each acts element by element, on operands that broadcast. The keys are their names in a program.
_NAMED: tuple[Any, ...] = (jnp.logaddexp, jnp.hypot, jnp.log2, special.ndtr, special.log_ndtr)
_NAMED += (special.logit, product_minus, log_peak, log1p_minus, log_sigmoid)
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{function.__name__: function for function in _NAMED},
    "_betaln": special.betaln,
    "_gamma_real_impl": special.gamma,
}
_NAMES_AXES = ("ax", "dimension", "permutation")

# For each axis of an operand that is longer than 1, the axis of a value along which it runs.
Places = dict[int, int]


class Recognised(NamedTuple):
    """A call of the elementwise function ``name``."""

    name: str
    step: Step
    places: list[Places]

    @property
    def is_aligned(self) -> bool:
        """Whether the operands broadcast to the result as they are."""
        rank, pairs = self.step.outputs[0].ndim, zip(self.step.inputs, self.places, strict=True)
        return all(to - rank == axis - x.ndim for x, own in pairs for axis, to in own.items())

    def written_as(self, formula: Callable[..., Any] | None = None) -> Any:
        """The step as a program that aligns the operands for a formula, or for the function."""
        (result,), function = self.step.outputs, formula or _genuine(self.name)

        def align(x: Any, places: Places) -> Any:
            if not places:
                return x.reshape(())
            order = sorted(range(x.ndim), key=lambda axis: places.get(axis, -1))
            shape = [size if i in places.values() else 1 for i, size in enumerate(result.shape)]
            return x.transpose(order).reshape(shape)

        def call(*operands: Any) -> Any:
            value = function(*(operands if self.is_aligned else map(align, operands, self.places)))
            return jnp.broadcast_to(value, result.shape).astype(result.dtype)

        return jax.make_jaxpr(call)(*_plain(self.step.inputs))


def recognise(step: Step) -> Recognised | None:
    """The elementwise function that this step calls, if that is sure."""
    if (name := step.function) is None or _genuine(name) is None or len(step.outputs) != 1:
        return None
    formula, places = _read(step.callee)
    scalars = tuple(jax.ShapeDtypeStruct((), x.dtype) for x in step.inputs)
    by_operand = [places.get(i, {}) for i in range(len(scalars))]
    is_followed = all(x.size == 1 or own for x, own in zip(step.inputs, by_operand, strict=True))
    is_genuine = is_followed and formula == _formula_of(_genuine(name), scalars)
    return Recognised(name, step, by_operand) if is_genuine else None


def is_call_of(function: Callable[..., Any], step: Step) -> bool:
    """Whether the step is just what ``function`` makes of operands of these shapes."""
    if len(step.outputs) != 1 or step.callee is None:
        return False
    formula, places = _read(step.callee)
    keeps_axes = all(axis == to for axis, to in places.get(0, {}).items())
    return keeps_axes and formula == _formula_of(function, _plain(step.inputs))


def _genuine(name: str) -> Any:
    return _ELEMENTWISE.get(name) or CAREFUL.get(name)


def _plain(avals: list[Any]) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals)


@functools.lru_cache(maxsize=1024)
def _formula_of(function: Callable[..., Any], inputs: tuple[Any, ...]) -> Hashable:
    try:
        return _read(jax.make_jaxpr(function)(*inputs))[0]
    except (TypeError, ValueError):  # it takes no such operands
        return None


@functools.lru_cache(maxsize=1024)
def _read(program: Any) -> tuple[Hashable, dict[int, Places]]:
    """A hash of the result's formula, whatever the shapes, and the places of each operand in it."""

    def visit(step: Step, operands: list[tuple[Hashable, dict[int, Places]]]) -> list[Any]:
        formulas = tuple(formula for formula, _ in operands)
        if (moved := _moved_axes(step)) is not None:
            places = operands[0][1].items()
            return [(formulas[0], {i: {a: moved[b] for a, b in x.items()} for i, x in places})]
        has_axes = step.programs or any(name.startswith(_NAMES_AXES) for name in step.params)
        shape = step.outputs[0].shape if step.outputs else ()
        kept = {
            i: places
            for (_, own), x in zip(operands, step.inputs, strict=True)
            if not has_axes and x.ndim == len(shape)
            for i, places in own.items()
            if all(x.shape[axis] == shape[axis] for axis in places.values())
        }
        outputs = enumerate(step.outputs)
        return [
            (hash((step.name, step.params.get("y"), i, x.dtype, formulas)), kept)
            for i, x in outputs
        ]

    def constant(x: Any) -> tuple[Hashable, dict[int, Places]]:
        return id(x) if isinstance(x, jax.core.Tracer) else np.asarray(x).tobytes(), {}

    inputs: list[Any] = [
        (i, {i: {axis: axis for axis in _long_axes(x)}})
        for i, x in enumerate(signature(program)[0])
    ]
    return interpret(program, inputs, visit, constant)[0]


def _moved_axes(step: Step) -> Places | None:
    """Where the axes of the operand go, if the step changes no value."""
    if step.name == "broadcast_in_dim":
        return dict(enumerate(step.params["broadcast_dimensions"]))
    if step.name == "transpose":
        return {axis: to for to, axis in enumerate(step.params["permutation"])}
    if step.name not in ("convert_element_type", "copy", "reshape", "squeeze"):
        return None
    ends = step.inputs[0], step.outputs[0]
    before, after = ((x.dtype, [x.shape[i] for i in _long_axes(x)]) for x in ends)
    return dict(zip(*map(_long_axes, ends), strict=True)) if before == after else None


def _long_axes(aval: Any) -> list[int]:
    return [axis for axis, size in enumerate(aval.shape) if size != 1]
