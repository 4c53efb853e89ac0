"""Paths of a chain, given by a matrix or by the law of its next position."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim._results.result import Result
from jaxsim._results.status import Fault, Status
from jaxsim._runtime.arguments import (
    Shape,
    as_count,
    as_numbers,
    check_size,
    default_int,
    is_traced,
)
from jaxsim._runtime.bits import check_key, fold_in, lane_indices, random_block, split
from jaxsim._runtime.failures import nan_unless
from jaxsim._runtime.mapping import map_points
from jaxsim._runtime.platform import shortcut
from jaxsim._runtime.settings import under_our_settings
from jaxsim._runtime.uniforms import to_uniform
from jaxsim._spaces.layout import shapes_of
from jaxsim._spaces.points import is_finite
from jaxsim._tracing.entry import entry_point, entry_points
from jaxsim._tracing.indices import index_caveat, read_indices
from jaxsim._tracing.staging import Staged, stage
from jaxsim.distributions._adapter import as_distribution, has_density
from jaxsim.distributions._joint import is_possible
from jaxsim.targets._checks import typical

BAD_START = Fault("bad_start", "start must be finite, but holds NaN or an infinity", ValueError)
BAD_STEP = Fault(
    "bad_step",
    "step {step} of the path has no valid draw: transition gave a distribution with invalid "
    "parameters, or the path grew too large for its dtype; check the positions before that step",
)


def as_batch(chains: Any, n: int) -> Shape:
    """The axes that come before the steps."""
    batch = () if chains is None else (as_count("chains", chains),)
    check_size((*batch, n))
    return batch


@functools.partial(jax.jit, static_argnames=("n", "batch"))
def finite_paths(key: Array, matrix: Array, law: Array, n: int, batch: Shape) -> Array:
    """Each step inverts the distribution function of a row. The first law is an extra row."""
    size, rows = len(matrix), jnp.vstack([matrix, law])
    # The least likely come first, where both the sums and the uniforms resolve them.
    weights, destinations = lax.sort_key_val(rows, lax.broadcasted_iota(jnp.int32, rows.shape, 1))
    cumulative = weights.cumsum(axis=1)
    cumulative = (cumulative / cumulative[:, -1:]).at[:, -1].set(1)

    def step(state: Array, u: Array) -> tuple[Array, Array]:
        # A bisection in place: ``searchsorted`` would copy the row first.
        low, remaining = jnp.zeros_like(state), size
        while remaining > 1:
            half = remaining // 2
            low += half * (_entry(cumulative, state, low + half - 1) < u)
            remaining -= half
        state = _entry(destinations, state, low)
        return state, state

    chain, time = lane_indices(batch), lane_indices((n + 1,)).reshape(-1, *[1] * len(batch))
    u = to_uniform(random_block(key, chain, time), matrix.dtype)
    _, states = lax.scan(step, jnp.full(batch, size, jnp.int32), u)
    return nan_unless(states[1:].T.astype(default_int()), jnp.isfinite(rows).all())


def _entry(table: Array, row: Array, column: Array) -> Array:
    return table.at[row, column].get(mode="promise_in_bounds", wrap_negative_indices=False)


@entry_points
class SamplePath(Result):
    """What ``sample_path`` returns: ``samples`` has leaves of shape (n, ...) or (chains, n, ...).

    >>> js.sample_path(key, js.Normal, 100, 0.0, chains=2)
    SamplePath(samples=float32[2, 100], status=ok)
    """

    samples: Any
    status: Status

    def _shown(self) -> dict[str, Any]:
        shapes = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", self.samples)
        return {"samples": str(shapes)}


@entry_point
def sample_path(
    key: Array, transition: Callable[[Any], Any], n: int, start: Any, *, chains: int | None = None
) -> SamplePath:
    """The ``n`` positions after ``start`` of the chain that draws from ``transition(position)``.

    A position is a scalar, an array or a pytree. ``start`` is one position, or a distribution
    from which each chain draws its own. ``chains`` adds a leading axis of independent paths.

    If a step has invalid parameters or overflows, the error names it. Under tracing, that path is
    NaN (-1 for integers) from there on.

    >>> path = js.sample_path(key, lambda x: js.Normal(0.6 * x, 0.8), 100_000, start=0.0)
    >>> print(f"{path.samples.var():.1f}")
    1.0
    """
    check_key(key)
    if has_density(transition):
        raise TypeError("transition must be a function, such as lambda x: js.Normal(x, 1)")
    n = as_count("n", n)
    batch = as_batch(chains, n)
    step_key = jax.eval_shape(fold_in, key, 0)  # typed Threefry, whatever the caller's key is
    draw_start = stage("start", _start_sampler(start), step_key)
    step, position = stage_step(transition, step_key, draw_start.output)
    for leaf in jax.tree.leaves(position):
        check_size((*batch, n, *leaf.shape))
    path = _sample_path(key, draw_start, step, n, batch)
    if n > 1 and all(batch) and read_indices(step.program, step.constants)[1]:
        # No step is taken from the last position.
        before = jax.tree.map(
            lambda x: lax.slice_in_dim(x, 0, n - 1, axis=len(batch)), path.samples
        )
        positions = typical(before, len(batch) + 1)
        keys = split(key, len(jax.tree.leaves(positions)[0]))
        path = path._carrying(index_caveat("transition", step, (keys, positions)))
    return path.check()


def _start_sampler(start: Any) -> Callable[[Array], Any]:
    if has_density(start):
        return as_distribution(start, "start").sample

    def as_array(leaf: Any) -> Array:
        return jnp.asarray(leaf if is_traced(leaf) else as_numbers("start", leaf))

    position = jax.tree.map(as_array, start, is_leaf=lambda x: x is None or isinstance(x, list))
    return lambda _: position


def stage_step(transition: Any, key: Any, start: Any, *given: Any) -> tuple[Staged, Any]:
    """One step, and the position it is traced for: the start, in dtypes that hold the draws too."""
    if not callable(transition):
        raise TypeError(
            "transition must be a function from a position to a Distribution, not "
            f"{type(transition).__name__}; for a matrix, use js.MarkovChain(matrix).sample"
        )

    def step(key: Array, position: Any, *given: Any) -> tuple[Any, Array]:
        return draw_from(
            as_distribution(transition(position, *given), "what transition returns"), key, position
        )

    @under_our_settings
    def draw_from(law: Any, key: Array, position: Any) -> tuple[Any, Array]:
        draw = law.sample(key)
        before, after = (jax.tree.map(jnp.shape, x) for x in (position, draw))
        if before != after:
            raise ValueError(f"transition takes a position of shape {before} to one of {after}")
        is_valid = is_finite(draw)
        integers = [x for x in jax.tree.leaves(draw) if jnp.issubdtype(x.dtype, jnp.signedinteger)]
        if integers:  # -1 marks a failed draw, unless the law can take that value
            is_marked = jnp.stack([(x == -1).any() for x in integers]).any()
            is_valid &= shortcut(
                ~is_marked,
                lambda: jnp.array(True),
                lambda: ~is_marked | is_possible(law, draw),
            )
        widened = jax.tree.map(
            lambda x, y: y.astype(jnp.promote_types(x.dtype, y.dtype)), position, draw
        )
        return widened, is_valid & law._is_valid().all()

    # An integer start becomes a float, which may then widen the leaves that depend on it.
    for _ in range(2 * len(jax.tree.leaves(start)) + 2):
        staged = stage("transition", step, key, start, *given)
        if staged.output[0] == shapes_of(start):
            break
        start = staged.output[0]
    return staged, start


@functools.partial(jax.jit, static_argnames=("n", "batch"))
def _sample_path(key: Array, draw_start: Staged, step: Staged, n: int, batch: Shape) -> SamplePath:
    def one_path(key: Array) -> tuple[Any, Array, Array]:
        def advance(carry: tuple[Any, Array], time: Array) -> tuple[tuple[Any, Array], Any]:
            position, n_valid = carry
            position, is_valid = step(fold_in(key, time + 1), position)
            return (position, n_valid + (is_valid & (n_valid == time))), position

        start = draw_start(fold_in(key, 0))
        start = jax.tree.map(lambda x, like: x.astype(like.dtype), start, step.output[0])
        (_, n_valid), path = lax.scan(advance, (start, jnp.uint32(0)), lane_indices((n,)))
        # The steps before a failure stay, to show what led to it.
        path = jax.vmap(nan_unless)(path, (lane_indices((n,)) < n_valid) & is_finite(start))
        return path, is_finite(start), n_valid

    paths, starts_well, n_valid = map_points(one_path, split(key, batch), len(batch))
    first_failure = n_valid.min(initial=n)
    status = Status.first(
        {BAD_START: ~starts_well.all(), BAD_STEP: first_failure < n}, step=first_failure + 1
    )
    return SamplePath(paths, status)
