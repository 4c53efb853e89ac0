"""Reading from a traced program where it may jump, which is where autodiff misses a term.

Marks flow from the inputs to the outputs. A comparison, a rounding or a cast to an integer of
something that varies continuously with the draw is a jump, and so is any step that is not known.
Whether the two sides of a ``where`` meet cannot be read from the program, so a continuous function
may be marked too.
"""

import enum
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim._runtime.arguments import is_traced
from jaxsim._runtime.settings import under_our_settings
from jaxsim._tracing.staging import Staged
from jaxsim._tracing.traversal import COPIES, Step, floats, interpret, signature


class Mark(enum.Flag):
    NONE = 0
    RANDOM = enum.auto()  # varies continuously with the draw
    MOVING = enum.auto()  # depends on a parameter that is being differentiated
    JUMP = enum.auto()  # may jump as the draw varies
    MOVING_JUMP = enum.auto()  # ... at a place that depends on the parameter
    MOVING_EDGE = enum.auto()  # ... and to an infinity, as a log density does where support ends
    INFINITE = enum.auto()  # is surely infinite, or NaN in part
    NAN = enum.auto()  # is surely NaN: a failure, which is reported, and no edge


ANY_MOVING_JUMP = Mark.MOVING_JUMP | Mark.MOVING_EDGE
_NOT_FINITE = Mark.INFINITE | Mark.NAN

# The primitives that are known to take floats to floats with no jump, other than across a branch
# cut or inside their own programs. Any other may jump.
_CONTINUOUS = set(
    """
    abs acos acosh acospi add add_any all_gather all_gather_invariant all_to_all asin asinh asinpi
    atan atan2 atan2pi atanh atanpi bessel_i0e bessel_i1e broadcast_in_dim broadcast_to cbrt
    cholesky cholesky_update clamp complex concatenate cond conj conv_general_dilated
    convert_element_type copy cos cosh cospi cumlogsumexp cummax cummin cumprod cumsum
    custom_linear_solve device_put digamma div dot_general dynamic_slice dynamic_update_slice eig
    eigh erf erf_inv erfc exp exp2 exp2m1 expm1 fft fma fmuladd gather geqrf householder_product
    igamma igamma_grad_a igammac imag integer_pow lgamma linear_call log log1p log2 log2p1 logistic
    lu max min mul name neg nextafter one_minus_square optimization_barrier pad pmax pmin polygamma
    polynomial pow ppermute psum psum_invariant qr random_gamma random_gamma_grad real reduce
    reduce_max reduce_min reduce_prod reduce_sum reduce_window reduce_window_max reduce_window_min
    reduce_window_sum regularized_incomplete_beta reshape rev rsqrt scan scatter scatter-add
    scatter-max scatter-min scatter-mul scatter-sub schur shard_map sin sinh sinpi slice split sqrt
    square squeeze stack stage sub svd symmetric_product tan tanh tanpi tile top_k transpose
    triangular_solve tridiagonal_solve unstack while zeta
    """.split()  # noqa: SIM905
)


def marks_of(function: Callable[..., Any], arguments: tuple[Any, ...], marks: Any) -> Mark:
    """The marks of all the outputs, given a mark for each leaf of the arguments."""
    closed = jax.make_jaxpr(lambda *x: function(*x))(*arguments)
    return _union(_flow(closed, jax.tree.leaves(marks)))


def mark_draws(point: Any, is_discrete: bool = False) -> Any:
    """The marks for a draw: only its floats vary continuously."""
    return jax.tree.map(
        lambda x: Mark.RANDOM if _is_float(x) and not is_discrete else Mark.NONE, point
    )


def mark_parameters(tangents: Any) -> Any:
    """The marks for the arguments of a derivative rule that takes symbolic zeros."""

    def mark(tangent: Any) -> Mark:
        is_fixed = isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        return Mark.MOVING if not is_fixed and _is_float(tangent) else Mark.NONE

    return jax.tree.map(mark, tangents)


def refusing(mark: Mark, message: str, function: Staged, point: Any) -> Staged:
    """``function``, made to raise if it is differentiated in a way that leaves this mark.

    Call it outside ``jit``, where the infinities among the function's constants can still be seen.
    """
    if not is_traced(function):
        return function
    infinities = jax.tree.map(_mark_constant, function)

    @jax.custom_jvp
    def identity(function: Staged) -> Staged:
        return function

    @functools.partial(identity.defjvp, symbolic_zeros=True)
    @under_our_settings
    def rule(primals: tuple[Staged], tangents: tuple[Any]) -> tuple[Staged, Any]:
        marks = jax.tree.map(operator.or_, mark_parameters(tangents[0]), infinities)
        if mark & marks_of(Staged.__call__, (*primals, point), (marks, mark_draws(point))):
            raise ValueError(message)
        return identity(*primals), tangents[0]

    return identity(function)


def _mark_constant(value: Any) -> Mark:
    if is_traced(value) or not _is_float(value) or np.isfinite(value).any():
        return Mark.NONE
    return Mark.INFINITE if np.isinf(value).any() else Mark.NAN


def _union(marks: Iterable[Mark]) -> Mark:
    return functools.reduce(operator.or_, marks, Mark.NONE)


def _is_float(value: Any) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.inexact)


def _flow(program: Any, inputs: list[Mark]) -> list[Mark]:
    return interpret(program, inputs, _through, _mark_constant, lambda x, _: x.has_written_rule)


def _is_continuous(step: Step) -> bool:
    if step.name == "sort":  # the keys move smoothly, but what is sorted along with them leaps
        return len(floats(step.inputs)) == 1
    # Whoever wrote a derivative rule is believed.
    return step.has_written_rule or (step.name in _CONTINUOUS and not step.is_sealed)


def _through(step: Step, inputs: list[Mark]) -> list[Mark]:
    name, joint, inner = step.name, _union(inputs), step.programs
    is_continuous = _is_continuous(step)
    if name == "stop_gradient":
        return [joint & ~Mark.MOVING]
    if name == "select_n":
        if Mark.MOVING_JUMP in inputs[0] and Mark.INFINITE in joint:
            joint |= Mark.MOVING_EDGE
        return [joint if all(_NOT_FINITE & x for x in inputs[1:]) else joint & ~_NOT_FINITE]
    mark = joint if name in COPIES else joint & ~_NOT_FINITE
    if inner and is_continuous and not (step.has_rule or name == "custom_linear_solve"):
        # In loops and branches, any input may reach any other.
        found = (x for jaxpr in inner for x in _flow(jaxpr, [mark] * len(signature(jaxpr)[0])))
        return [(mark | _union(found)) & ~_NOT_FINITE] * len(step.outputs)

    is_unread = bool(inner) and not is_continuous  # it may make floats from a key
    operands = zip(step.inputs, inputs, strict=True)
    varies = any((is_unread or _is_float(x)) and Mark.RANDOM in own for x, own in operands)
    is_self_comparison = step.is_on_itself and not floats(step.outputs)
    if not varies:
        return [mark] * len(step.outputs)
    if name == "is_finite" or is_self_comparison or (Mark.INFINITE in joint and not is_unread):
        # A test for NaN or infinity changes only at an edge, which has its own mark.
        return [mark if _is_float(x) else mark & ~Mark.MOVING_JUMP for x in step.outputs]
    jump = mark | Mark.JUMP | (Mark.MOVING_JUMP if Mark.MOVING in mark else Mark.NONE)
    return [jump if not (is_continuous and _is_float(x)) else mark for x in step.outputs]
