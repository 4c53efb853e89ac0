"""How good an estimator is, found by running it many times."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxsim._numerics.sums import Moments, norm
from jaxsim._results.caveats import Caveat, collecting, warn
from jaxsim._results.status import Fault, Status
from jaxsim._runtime.arguments import REAL, as_count, as_parameter, common_float, is_traced, require
from jaxsim._runtime.bits import check_key, example_key, fold_in
from jaxsim._runtime.failures import nan_unless
from jaxsim._runtime.progress import check_progress, progress_bar, run_in_slices
from jaxsim._spaces.layout import flatten, point_in, split_like
from jaxsim._tracing.entry import entry_point
from jaxsim._tracing.jumps import ANY_MOVING_JUMP, Mark, marks_of, on_derivative
from jaxsim._tracing.placement import as_mesh
from jaxsim._tracing.staging import Staged, stage
from jaxsim._tracing.traversal import steps
from jaxsim.estimate._gradient import BY_SCORE
from jaxsim.estimate._replication import Replication, is_estimate, values_of
from jaxsim.targets._integrand import check_averageable

NOT_FINITE = Fault(
    "not_finite",
    "the estimator gave NaN or an infinity in {failures} repeats; call it on one key, outside "
    "replicate, to see why",
)
_MAY_JUMP = (
    "the estimator may jump as the parameter changes, as with a discrete draw or an accept step, "
    "or it uses the score function, so the derivative of a figure of the study may be far off; "
    "call jax.grad inside the estimator, or take the difference of two studies with one key"
)

# A chunk holds as many repeats as keep its largest array within this many numbers.
_CHUNK_NUMBERS = 2**20


@entry_point
def replicate(
    key: Array,
    estimator: Callable[[Array], Any],
    repeats: int,
    *,
    truth: Any = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Replication:
    """Run ``estimator(key)`` on ``repeats`` independent keys, and measure what it gives.

    The estimator returns an array, a pytree or an ``Estimate``. The ``Replication`` has their mean
    and variance, and with ``truth`` their bias, mean squared error and coverage.

    ``chunk`` repeats run at once on each device of ``mesh``; by default, as many as keep the arrays
    small. Neither changes the answer.

    The estimator's first failure is raised, and each of its warnings is given once, with the number
    of repeats that had one. From a ``jit`` or ``vmap`` of its own, it must return the ``Estimate``.

    >>> result = js.replicate(key, lambda key: js.Normal().sample(key, 100).mean(), 2000, truth=0)
    >>> print(f"{result.rmse:.1f}")
    0.1
    """
    check_key(key)
    repeats = as_count("repeats", repeats, minimum=1)
    check_progress(progress)
    mesh = as_mesh(mesh)
    staged = stage("estimator", _with_caveats(estimator), example_key())
    like = values_of(staged.output[0])
    check_averageable("estimator", like)
    truth = None if truth is None else _as_truth(truth, like)
    spreads = (x.name in ("shard_map", "sharding_constraint") for x in steps(staged.program.jaxpr))
    require(
        mesh is None or not any(spreads), "give mesh to replicate or to its estimator, not both"
    )
    on_derivative(_warn_of_jumps, staged)
    if chunk is None:
        chunk = max(1, _CHUNK_NUMBERS // staged.width)
    devices = 1 if mesh is None else mesh.size
    chunks = -(-repeats // (devices * as_count("chunk", chunk, minimum=1)))
    size = devices * -(-repeats // (devices * chunks))

    first = _run_chunk(key, staged, np.uint32(0), size, mesh)
    if chunks == 1 and not progress:
        return _measure(first, truth, repeats).check()
    if is_traced(first):
        return _measure(_run_chunks(key, staged, chunks, size, mesh), truth, repeats).check()

    def advance(parts: list[Any], until: int) -> tuple[list[Any], int, bool]:
        numbers = map(np.uint32, range(len(parts), until))
        parts += jax.device_get([_run_chunk(key, staged, i, size, mesh) for i in numbers])
        return parts, until, True

    bar = progress_bar(chunks * size, "repeats", progress)
    parts = run_in_slices(advance, [jax.device_get(first)], (0, chunks), bar, scale=size)
    return _measure(jax.tree.map(lambda *x: np.concatenate(x), *parts), truth, repeats).check()


def _with_caveats(estimator: Any) -> Any:
    """The estimator, made to return what it would have warned of in an eager call too."""

    def estimate(key: Array) -> tuple[Any, list[Caveat]]:
        with collecting(key) as caveats:
            output = estimator(key)
            for item in filter(is_estimate, jax.tree.leaves(output, is_leaf=is_estimate)):
                item.check()
        return output, caveats

    return estimate if callable(estimator) else estimator


def _warn_of_jumps(estimator: Staged, marks: Any) -> None:
    def values(estimator: Staged, key: Array) -> Any:
        return values_of(estimator(key)[0])

    marks = jax.tree.map(lambda mark: mark | Mark.UNSTOPPED, marks)
    found = marks_of(values, (estimator, example_key()), (marks, Mark.RANDOM))
    if ANY_MOVING_JUMP & found or any(BY_SCORE in x.scope for x in steps(estimator.program.jaxpr)):
        warn(_MAY_JUMP)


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


@functools.partial(jax.jit, static_argnames=("size", "mesh"))
def _run_chunk(key: Array, estimator: Staged, number: Array, size: int, mesh: Mesh | None) -> Any:
    def run(key: Array, estimator: Staged, numbers: Array) -> Any:
        outputs = jax.vmap(estimator)(fold_in(key, numbers))
        return outputs if mesh is None else lax.all_gather(outputs, mesh.axis_names, tiled=True)

    if mesh is not None:
        whole, spread = PartitionSpec(), PartitionSpec(mesh.axis_names)
        specs: Any = {"in_specs": (whole, whole, spread), "out_specs": whole}
        run = jax.shard_map(run, mesh=mesh, check_vma=False, **specs)
    return run(key, estimator, number * np.uint32(size) + lax.iota(np.uint32, size))


@functools.partial(jax.jit, static_argnames=("chunks", "size", "mesh"))
def _run_chunks(key: Array, estimator: Staged, chunks: int, size: int, mesh: Mesh | None) -> Any:
    run = jax.checkpoint(lambda number: _run_chunk(key, estimator, number, size, mesh))
    parts = lax.map(run, lax.iota(np.uint32, chunks))
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:]), parts)


@functools.partial(jax.jit, static_argnames="repeats")
def _measure(outputs: Any, truth: Any, repeats: int) -> Replication:
    estimates, caveats = jax.tree.map(lambda x: x[:repeats], outputs)
    values, like = flatten(values_of(estimates)), point_in(values_of(estimates), 1)
    exact = lax.stop_gradient(values[0]) if truth is None else flatten(truth, values.dtype, 0)
    errors = values - exact
    bias = Moments.of(errors).mean
    variance = jnp.square(norm(errors - bias) / repeats**0.5)
    rmse = norm(errors) / repeats**0.5
    figures = {"bias": bias, "variance": variance, "mse": variance + bias**2, "rmse": rmse}
    figures["rae"] = abs(errors).mean(axis=0) / abs(exact)

    def count(flags: list[Array]) -> Array:
        rows = [x.reshape(repeats, -1) for x in flags] or [jnp.zeros((repeats, 0), bool)]
        return jnp.concatenate(rows, axis=1).any(axis=1).sum()

    own = [x.status for x in jax.tree.leaves(estimates, is_leaf=is_estimate) if is_estimate(x)]
    failures = count([~jnp.isfinite(values if truth is None else errors), *(~x.ok for x in own)])
    status = Status.first({NOT_FINITE: failures > 0}, failures=failures)
    for each in own:
        status = each.over_repeats().then(status)
    found = {name: split_like(x, like) for name, x in nan_unless(figures, status.ok).items()}
    if truth is None:
        found = dict.fromkeys(found) | {"variance": found["variance"]}
    return Replication(
        estimates=estimates,
        status=status,
        **found,
        failures=failures,
        warnings=count([caveat.applies for caveat in caveats]),
        _truth=truth,
        _caveats=tuple(caveat.over_repeats() for caveat in caveats),
    )
