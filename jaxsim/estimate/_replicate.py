"""How good an estimator is, found by running it many times."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._numerics.sums import Moments, norm
from jaxsim._results.caveats import Caveat, collecting
from jaxsim._results.estimate import Estimate
from jaxsim._results.result import Result
from jaxsim._results.status import Fault, Status
from jaxsim._runtime.arguments import REAL, as_count, as_parameter, common_float, is_traced
from jaxsim._runtime.bits import check_key, example_key, fold_in
from jaxsim._runtime.failures import nan_unless
from jaxsim._runtime.progress import check_progress, progress_bar, run_in_slices
from jaxsim._spaces.layout import flatten, split_like
from jaxsim._tracing.entry import entry_point, entry_points
from jaxsim._tracing.staging import Staged, stage
from jaxsim.targets._integrand import check_averageable

NOT_FINITE = Fault(
    "not_finite",
    "the estimator gave NaN or an infinity in {failures} repeats; call it on one key, outside "
    "replicate, to see why",
)

# A chunk holds as many repeats as keep its largest array within this many numbers.
_CHUNK_NUMBERS = 2**20


@entry_points
class Replication(Result):
    """What ``js.replicate`` returns. Each figure has the shape of one estimate.

    ``estimates`` holds them all. ``mse`` is ``variance + bias ** 2``, ``rmse`` is its root, and
    ``rae`` is the mean absolute error over the size of the truth.

    >>> study = js.replicate(key, js.Normal(1.0, 2.0).sample, 10_000, truth=1.0)
    >>> print(f"{study.rmse:.1f}")
    2.0
    """

    estimates: Any
    bias: Any
    variance: Any
    mse: Any
    rmse: Any
    rae: Any
    status: Status

    def _shown(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("bias", "variance", "mse", "rmse", "rae")}


@entry_point
def replicate(
    key: Array,
    estimator: Callable[[Array], Any],
    repeats: int,
    *,
    truth: Any,
    chunk: int | None = None,
    progress: bool | None = None,
) -> Replication:
    """Run ``estimator(key)`` on ``repeats`` independent keys, and measure it against ``truth``.

    The estimator returns an array, a pytree or an ``Estimate``. The result has ``bias``,
    ``variance`` (divided by ``repeats``, so that ``mse = variance + bias**2`` exactly), ``mse``,
    ``rmse``, ``rae`` (the mean of ``|error / truth|``), and the stacked ``estimates`` themselves.
    ``chunk`` repeats run at once; by default, as many as keep the arrays small.

    The estimator's failures are passed on. So are its warnings, each once, with the number of
    repeats that gave it. From a ``jit`` or ``vmap`` of its own, it must return the ``Estimate``.

    >>> result = js.replicate(key, lambda key: js.Normal().sample(key, 100).mean(), 2000, truth=0)
    >>> print(f"{result.rmse:.1f}")
    0.1
    """
    check_key(key)
    repeats = as_count("repeats", repeats, minimum=1)
    check_progress(progress)
    staged = stage("estimator", _with_caveats(estimator), example_key())
    like = _values_of(staged.output[0])
    check_averageable("estimator", like)
    truth = _as_truth(truth, like)
    if chunk is None:
        chunk = max(1, _CHUNK_NUMBERS // staged.width)
    chunks = -(-repeats // as_count("chunk", chunk, minimum=1))
    size = -(-repeats // chunks)

    first = _run_chunk(key, staged, np.uint32(0), size)
    if chunks == 1 and not progress:
        return _measure(first, truth, repeats).check()
    if is_traced(first):
        return _measure(_run_chunks(key, staged, chunks, size), truth, repeats).check()

    def advance(parts: list[Any], until: int) -> tuple[list[Any], int, bool]:
        for number in range(len(parts), until):
            parts.append(jax.device_get(_run_chunk(key, staged, np.uint32(number), size)))
        return parts, until, True

    bar = progress_bar(chunks * size, "repeats", progress)
    parts = run_in_slices(advance, [jax.device_get(first)], (0, chunks), bar, scale=size)
    return _measure(jax.tree.map(lambda *x: np.concatenate(x), *parts), truth, repeats).check()


def _with_caveats(estimator: Any) -> Any:
    """The estimator, made to return what it would have warned of in an eager call too."""

    def estimate(key: Array) -> tuple[Any, list[Caveat]]:
        with collecting(key) as caveats:
            output = estimator(key)
            for item in filter(_is_estimate, jax.tree.leaves(output, is_leaf=_is_estimate)):
                item.check()
        return output, caveats

    return estimate if callable(estimator) else estimator


def _is_estimate(item: Any) -> bool:
    return isinstance(item, Estimate)


def _values_of(output: Any) -> Any:
    """The output with each ``Estimate`` replaced by its value."""

    def value_of(item: Any) -> Any:
        if isinstance(item, Result) and not _is_estimate(item):
            raise TypeError(
                f"estimator must return numbers or an Estimate, not a {type(item).__name__}"
            )
        return item.value if _is_estimate(item) else item

    return jax.tree.map(value_of, output, is_leaf=lambda item: isinstance(item, Result))


def _as_truth(truth: Any, like: Any) -> Any:
    """``truth`` with the structure and shapes of one estimate; a lone number serves for all."""

    def spread(leaf: Any, value: Any) -> Array:
        value = as_parameter("truth", value, REAL, common_float(like))
        try:
            return jnp.broadcast_to(value, leaf.shape)
        except ValueError:
            raise ValueError(
                f"truth has shape {value.shape}, but an estimate has shape {leaf.shape}"
            ) from None

    if jax.tree_util.treedef_is_leaf(jax.tree.structure(truth)):
        return jax.tree.map(lambda leaf: spread(leaf, truth), like)
    return jax.tree.map(spread, like, truth)


@functools.partial(jax.jit, static_argnames="size")
def _run_chunk(key: Array, estimator: Staged, number: Array, size: int) -> Any:
    return jax.vmap(estimator)(fold_in(key, number * np.uint32(size) + lax.iota(np.uint32, size)))


@functools.partial(jax.jit, static_argnames=("chunks", "size"))
def _run_chunks(key: Array, estimator: Staged, chunks: int, size: int) -> Any:
    run = jax.checkpoint(lambda number: _run_chunk(key, estimator, number, size))
    parts = lax.map(run, lax.iota(np.uint32, chunks))
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:]), parts)


@functools.partial(jax.jit, static_argnames="repeats")
def _measure(outputs: Any, truth: Any, repeats: int) -> Replication:
    estimates, caveats = jax.tree.map(lambda x: x[:repeats], outputs)
    values = flatten(_values_of(estimates))
    exact = flatten(truth, values.dtype, 0)
    errors = values - exact
    bias = Moments.of(errors).mean
    variance = jnp.square(errors - bias).mean(axis=0)
    rmse = norm(errors) / repeats**0.5
    figures = bias, variance, variance + bias**2, rmse, abs(errors).mean(axis=0) / abs(exact)

    failures = (~jnp.isfinite(errors)).any(axis=1).sum()
    status = Status.first({NOT_FINITE: failures > 0}, failures=failures)
    for item in filter(_is_estimate, jax.tree.leaves(estimates, is_leaf=_is_estimate)):
        status = _first_failure(item.status).then(status)
    bias, variance, mse, rmse, rae = (split_like(x, truth) for x in nan_unless(figures, status.ok))
    caveats = tuple(caveat.over_repeats() for caveat in caveats)
    return Replication(estimates, bias, variance, mse, rmse, rae, status, _caveats=caveats)


def _first_failure(status: Status) -> Status:
    """One status for a batch of them: that of the first element to fail, if any did."""
    where = jnp.unravel_index(jnp.argmax(~status.ok), status.code.shape)
    return jax.tree.map(lambda x: x[where[: x.ndim]], status)
