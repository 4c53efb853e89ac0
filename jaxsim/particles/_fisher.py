"""The gradient of a filter's log likelihood, by Fisher's identity.

The likelihood is the normaliser of the density of a whole path, so the rule for any other applies,
with the weighted paths as its draws. They are found only if a derivative is asked for.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._runtime.platform import jvp_of_moving
from jaxsim._runtime.settings import under_our_settings
from jaxsim._tracing.dependence import follow
from jaxsim._tracing.gradients import held, may_move, refuse_gradient, zero_of
from jaxsim._tracing.jumps import ANY_MOVING_BREAK, Mark, on_derivative, refusing
from jaxsim._tracing.staging import Staged, combine, stage
from jaxsim._tracing.traversal import signature
from jaxsim.distributions._adapter import as_distribution, log_prob_of_point
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._pointwise import point_of
from jaxsim.particles._singular import guard_of_support
from jaxsim.targets._gradient import shift_of_log_normalizer, smooth_log_tilts
from jaxsim.targets._target import as_target

TIME = jax.ShapeDtypeStruct((), np.int32)

_MOVING_JUMP = (
    "the support of {}, or a place where its density may jump, depends on the parameter being "
    "differentiated, and fixed paths cannot give that derivative; change variables so that it "
    "stays still, or if the density is continuous there, write it with jnp.maximum or jnp.abs"
)
_NO_DENSITY = (
    "{} has no density that shows its parameters, so the filter has no derivative in them; give "
    "its law a true log_prob, or make the noise itself the state"
)
# At so many times, the transition is tested for a direction without noise.
_PROBES = 8


class Term(NamedTuple):
    """A part of the log density of a path. A field is None if nothing in it can move."""

    log_density: Staged | None = None
    draw: Staged | None = None


class Model(NamedTuple):
    initial: Term  # of a state
    transition: Term  # of (state, previous state, time)
    observation: Term  # of (state, time)


def initial_term(initial: Distribution, key: Any) -> Term:
    if not any(map(may_move, jax.tree.leaves(initial))):
        return Term()
    point = point_of(initial)
    return _law_term(
        "initial",
        stage("initial", initial.sample, key),
        lambda: as_target(initial, point, "initial").log_density,
        point,
    )


def transition_term(transition: Callable[[Any, Array], Any], draw: Staged) -> Term:
    if not any(map(may_move, draw.constants)):
        return Term()
    point = draw.output[0], draw.output[0], TIME

    def log_density(step: tuple[Any, Any, Array]) -> Array:
        law = as_distribution(transition(*step[1:]), "what transition returns")
        return log_prob_of_point(law, step[0])

    def read() -> Staged:
        return as_target(log_density, point, "transition").log_density

    return _law_term("transition", draw, read, point)


def observation_term(log_density: Staged, data: Any, state: Any) -> Term:
    if not any(map(may_move, jax.tree.leaves((log_density, data)))):
        return Term()

    def at_time(log_density: Staged, data: Any, point: tuple[Any, Array]) -> Array:
        return log_density(*point, jax.tree.map(lambda x: x[point[1]], data))

    staged = combine(at_time, (log_density, data), (state, TIME))
    return Term(_smooth("observation", staged, (state, TIME)))


def _law_term(name: str, draw: Staged, read: Callable[[], Staged], point: Any) -> Term:
    try:
        log_density = read()
    except (TypeError, ValueError, NotImplementedError):  # the filter itself needs only draws
        return Term(None, refuse_gradient(draw, _NO_DENSITY.format(name)))

    def inspect(term: Term, marks: Term) -> None:
        if _moves(term.draw, marks.draw) and not _moves(term.log_density, marks.log_density):
            raise TypeError(_NO_DENSITY.format(name))

    return on_derivative(inspect, Term(_smooth(name, log_density, point), draw))


def _moves(function: Any, marks: Any) -> bool:
    """Whether its result depends on a constant that is marked as moving."""
    labels = [Mark.MOVING in x or None for x in marks.constants]
    labels += [None] * (len(signature(function.program.jaxpr)[0]) - len(labels))
    return any(label for _, label in follow(function.program.jaxpr, labels))


def _smooth(name: str, log_density: Staged, point: Any) -> Staged:
    return refusing(ANY_MOVING_BREAK, _MOVING_JUMP.format(name), log_density, point)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def shift_of_log_likelihood(
    find_paths: Any, model: Model, key: Array, given: Any, total: Array
) -> Array:
    """A zero to add to the log likelihood, which is ``total``.

    ``find_paths(*given)`` has no derivative. It gives paths, with leading axes (time, n), and
    their shares of the weight. ``key`` serves the checks.
    """
    return zero_of((model, given), jnp.result_type(float), total)


@functools.partial(shift_of_log_likelihood.defjvp, symbolic_zeros=True)
@under_our_settings
def _shift_jvp(find_paths: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    model, key, given, _ = primals
    paths, shares = find_paths(*held(given))
    shift = functools.partial(_shift, key, paths, shares)
    _, slope = jvp_of_moving(shift, (model,), tangents[:1])
    return shift_of_log_likelihood(find_paths, *primals), slope


def _shift(key: Array, paths: Any, shares: Array, model: Model) -> Array:
    length, n = jax.tree.leaves(paths)[0].shape[:2]
    times = lax.broadcasted_iota(np.int32, (length, n), 0)
    first, before, after = (
        jax.tree.map(lambda x, rows=rows: x[rows], paths) for rows in np.s_[:1, :-1, 1:]
    )
    steps = after, before, times[1:]
    tilts, total = jnp.zeros_like(shares), jnp.zeros((), jnp.result_type(float))
    for term, points in zip(model, (first, steps, (paths, times)), strict=True):
        if term.log_density is not None and len(jax.tree.leaves(points)[0]):
            tilts += smooth_log_tilts(2, term.log_density, points).sum(axis=0)
    if model.initial.draw is not None:
        total += guard_of_support("the initial state", model.initial.draw, key, ())
    if model.transition.draw is not None and length > 1:
        some = np.linspace(0, length - 2, _PROBES).round().astype(int), np.arange(_PROBES) % n
        cases = jax.tree.map(lambda x: x[some], steps[1:])
        total += guard_of_support("the state", model.transition.draw, key, cases)
    return total + shift_of_log_normalizer(tilts, shares).astype(total.dtype)
