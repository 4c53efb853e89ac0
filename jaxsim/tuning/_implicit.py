"""The derivative of a tuned result, by the implicit function theorem.

At an optimum a Newton step is zero, and its derivative in what the problem closes over is that of
the optimum. The loss needs no such term, by the envelope theorem. The descent is never
differentiated, and nothing here is traced until a derivative is asked for.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxsim._runtime.arguments import is_float, is_traced
from jaxsim._runtime.bits import fold_in
from jaxsim._runtime.host import frozen
from jaxsim._runtime.settings import under_our_settings
from jaxsim._spaces.layout import size_of
from jaxsim._tracing.gradients import refuse_if_used
from jaxsim._tracing.jumps import ANY_MOVING_BREAK, Mark, mark_draws, marks_of
from jaxsim.tuning._bound import Cuts
from jaxsim.tuning._minimax import near_minimax
from jaxsim.tuning._objective import Objective
from jaxsim.tuning._stationary import MOST_PARAMETERS, near_stationary

_HOLD_STILL = "; to hold the result still, pass it through jax.lax.stop_gradient"
_MOVING_JUMP = (
    "js.tune has no derivative here: the support of the target or the family, or a place where "
    "they or f may jump, moves with the tuned parameters or with the one being differentiated; "
    "change variables so that it stays still, or if there is only a bend, write it with "
    "jnp.maximum or jnp.abs" + _HOLD_STILL
)
_TOO_MANY = (
    f"js.tune differentiates at most {MOST_PARAMETERS} tuned parameters, though its loss has a "
    "derivative with any number" + _HOLD_STILL
)
_ON_THE_WAY = "the losses of js.tune on its way have no derivative; differentiate its loss"
_SECOND = "js.tune has only first derivatives" + _HOLD_STILL


class Found(NamedTuple):
    """The parts of a result that depend smoothly on the problem."""

    params: Any
    proposal: Any
    loss: Array
    losses: Array


def with_derivative(found: Found, cuts: Cuts | None, key: Array, objective: Objective) -> Found:
    """``found``, with its derivative in the leaves of the objective.

    Call it outside ``jit``, where the infinities among those leaves can still be seen.
    """
    if not is_traced(objective):
        return found
    traced, known = eqx.partition(objective, is_traced)

    @jax.custom_jvp
    def identity(traced: Any, found: Found, cuts: Cuts | None, key: Array) -> Found:
        return found

    @functools.partial(identity.defjvp, symbolic_zeros=True)
    @under_our_settings
    def rule(primals: Any, tangents: Any) -> tuple[Found, Found]:
        traced, found, cuts, key = frozen(primals)
        is_moving = jax.tree.map(
            lambda x, change: not isinstance(change, SymbolicZero) and is_float(jax.typeof(x)),
            traced,
            tangents[0],
        )
        # Only what moves is differentiated: a slope in the data may be NaN, and is never cheap.
        moving, still = eqx.partition(traced, is_moving)
        one = refuse_if_used(jnp.ones((), np.float32), primals[0], _SECOND)

        def given(moving: Any) -> Objective:
            return eqx.combine(moving, still, known)

        follow = functools.partial(_following, found, cuts, key, given)
        moving, changes = jax.tree.map(jnp.asarray, (moving, eqx.filter(tangents[0], is_moving)))
        _, changes = jax.jvp(follow, (moving,), (changes,))
        changes = jax.tree.map(lambda x: x * one.astype(x.dtype) if is_float(x) else x, changes)
        return identity(*primals), changes

    return identity(traced, found, cuts, key)


def _following(
    found: Found, cuts: Cuts | None, key: Array, given: Callable[[Any], Objective], moving: Any
) -> Found:
    """A result with the derivative of ``found``. Its values mean nothing."""
    objective = given(moving)
    if _may_jump(given, frozen(moving), found.params):
        params, loss = refuse_if_used((found.params, found.loss), moving, _MOVING_JUMP)
    else:
        params, loss = _near_optimum(key, objective, found, cuts)
        if size_of(params) > MOST_PARAMETERS:
            params = refuse_if_used(params, moving, _TOO_MANY)
    losses = refuse_if_used(found.losses, moving, _ON_THE_WAY)
    return Found(params, objective.family(params), loss.astype(found.loss.dtype), losses)


def _may_jump(given: Callable[[Any], Objective], moving: Any, params: Any) -> bool:
    def terms(moving: Any, params: Any, x: Any) -> Any:
        objective = given(moving)
        return objective.terms(x), objective.log_proposal(params, x)

    point = given(moving).point
    marks = jax.tree.map(lambda _: Mark.MOVING, (moving, params)), mark_draws(point)
    return bool(marks_of(terms, (moving, params, point), marks) & ANY_MOVING_BREAK)


@jax.jit
def _near_optimum(key: Array, objective: Any, found: Found, cuts: Cuts | None) -> tuple[Any, Array]:
    """The parameters and the loss, with a derivative that is NaN where it cannot be trusted."""
    key = fold_in(key, len(found.losses) + 1)  # past those of the run
    if cuts is None:
        near = near_stationary(key, objective, found.params)
    else:
        near = near_minimax(key, objective, found.params, cuts, found.loss)
    flat, unravel = ravel_pytree(found.params)
    is_settled = near.is_settled & ~jnp.isnan(found.loss)
    step = (near.step * jnp.where(is_settled & near.is_isolated, 1, jnp.nan)).astype(flat.dtype)
    return unravel(flat + (step - frozen(step))), near.loss * jnp.where(is_settled, 1, jnp.nan)
