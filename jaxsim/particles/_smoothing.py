"""Whole paths, drawn backwards through a filter's particles.

An exact backward step weighs all n particles for each path. Metropolis steps that begin at the
particle's own parent keep the same law, at a cost that does not depend on n (Bunch and Godsill
2013; Dau and Chopin 2023).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._runtime.bits import fold_in, split
from jaxsim._runtime.mapping import map_points
from jaxsim._runtime.uniforms import uniform
from jaxsim._runtime.vectors import take
from jaxsim._tracing.dependence import follow
from jaxsim._tracing.staging import Staged, stage
from jaxsim.distributions._adapter import as_proposal, log_prob_of_point
from jaxsim.estimate._log_weights import MAX_WEIGHTS
from jaxsim.estimate._resample import draw_indices
from jaxsim.particles._fisher import TIME

# The Metropolis steps at each time. One is enough for a wide transition; a narrow one rejects most.
_STEPS = 4
MAX_PATHS = MAX_WEIGHTS // _STEPS


class Past(NamedTuple):
    """The weighted particles, with leading axes (time, n)."""

    states: Any
    log_weights: Array
    parents: Array  # for each particle of the next time
    log_transition: Staged | None  # of (state, time, previous state); None if there is no density


def stage_density(transition: Callable[[Any, Array], Any], draw: Staged) -> Staged | None:
    """The log density of the step that ``draw`` takes, if it has one."""

    def log_density(state: Any, time: Array, previous: Any) -> Array:
        return log_prob_of_point(as_proposal(transition(previous, time), "transition"), state)

    state = draw.output[0]
    try:
        staged = stage("transition", log_density, state, TIME, state)
    except (TypeError, ValueError, NotImplementedError):  # the filter itself needs only draws
        return None
    # A law that is only drawn from may have a stand-in for log_prob, which ignores its parameters.
    n_leaves = len(jax.tree.leaves(state))
    *labels, _ = (label for _, label in follow(draw.program.jaxpr, [True] * n_leaves + [None]))
    return staged if staged.reads_past(n_leaves + 1) or not any(labels) else None


@functools.partial(jax.jit, static_argnames="m")
def draw_paths(key: Array, past: Past, m: int) -> tuple[Any, Array]:
    """Paths with leading axes (m, time), and how many distinct particles they are worth by time."""
    length, n = past.log_weights.shape
    log_transition = past.log_transition
    assert log_transition is not None

    def back(later: tuple[Array, Any], row: Any) -> tuple[Any, Any]:
        (children, following), (time, states, log_weights, parents) = later, row
        propose_key, accept_key = split(fold_in(key, time))
        proposed = draw_indices(propose_key, log_weights, _STEPS * m, "multinomial")[0]
        proposed = jnp.maximum(proposed, 0).reshape(_STEPS, m)  # a failed run has no weights
        indices = jnp.vstack([take(parents, children), proposed])
        pairs = (
            jax.tree.map(lambda x: jnp.broadcast_to(x, (len(indices), *x.shape)), following),
            jnp.full(indices.shape, jnp.minimum(time + 1, length - 1)),
            jax.tree.map(lambda x: take(x, indices), states),
        )
        heights = map_points(lambda x: log_transition(*x), pairs, 2, log_transition.width)
        bars = heights[1:] - jnp.log(uniform(accept_key, proposed.shape, heights.dtype))

        def step(current: tuple[Array, Array], offer: Any) -> tuple[Any, None]:
            *new, bar = offer
            return tuple(map(functools.partial(jnp.where, bar > current[1]), new, current)), None

        (chosen, _), _ = lax.scan(step, (indices[0], heights[0]), (proposed, heights[1:], bars))
        chosen = jnp.where(time == length - 1, proposed[0], chosen)  # nothing follows the last
        found = jax.tree.map(lambda x: take(x, chosen), states)
        shares = jnp.zeros(n, log_weights.dtype).at[chosen].add(1) / m
        return (chosen, found), (found, 1 / (shares**2).sum())

    first = jnp.zeros(m, np.int32)
    start = first, jax.tree.map(lambda x: take(x[-1], first), past.states)
    rows = lax.iota(np.int32, length), past.states, past.log_weights, past.parents
    paths, worth = lax.scan(back, start, rows, reverse=True)[1]
    return jax.tree.map(lambda x: x.swapaxes(0, 1), paths), worth
