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
from jaxsim._results.caveats import Caveat, collecting
from jaxsim._results.estimate import Estimate
from jaxsim._results.result import Result, with_fields
from jaxsim._results.status import Fault, Status
from jaxsim._runtime.arguments import REAL, as_count, as_parameter, common_float, is_traced
from jaxsim._runtime.bits import check_key, example_key, fold_in
from jaxsim._runtime.failures import nan_unless
from jaxsim._runtime.progress import check_progress, progress_bar, run_in_slices
from jaxsim._spaces.layout import flatten, point_in, split_like
from jaxsim._tracing.entry import entry_point, entry_points
from jaxsim._tracing.placement import as_mesh
from jaxsim._tracing.staging import Staged, stage
from jaxsim.targets._integrand import check_averageable

NOT_FINITE = Fault(
    "not_finite",
    "the estimator gave NaN or an infinity in {failures} repeats; call it on one key, outside "
    "replicate, to see why",
)

# A chunk holds as many repeats as keep its largest array within this many numbers.
_CHUNK_NUMBERS = 2**20
_MANY_REPEATS = 1000  # from here on, Student's t is within 0.2 % of the normal


@entry_points
class Replication(Result):
    """What ``js.replicate`` returns. Each figure has the shape of one estimate.

    ``estimates`` holds them all. ``variance`` is divided by the repeats, so that ``mse`` is exactly
    ``variance + bias ** 2``. ``rmse`` is its root, and ``rae`` is the mean absolute error over the
    size of the truth. With no truth, all but ``variance`` are None.

    ``failures`` and ``warnings`` count the repeats that had any.

    >>> study = js.replicate(key, js.Normal(1.0, 2.0).sample, 10_000, truth=1.0)
    >>> print(f"{study.rmse:.1f} ± {study.std_errors['rmse']:.2f}")
    2.0 ± 0.01
    """

    estimates: Any
    bias: Any
    variance: Any
    mse: Any
    rmse: Any
    rae: Any
    status: Status
    failures: Any = 0
    warnings: Any = 0
    _truth: Any = None

    @property
    def mean(self) -> Estimate:
        """The mean of the estimates, with its standard error."""
        value, error = self._of_each(lambda values, _: _mean(values))
        return self._estimate(value, error)

    @property
    def std_errors(self) -> dict[str, Any]:
        """The standard error of each figure that there is, by its name."""
        return self._of_each(_std_errors)

    def coverage(self, level: float = 0.95) -> Estimate:
        """The share of the estimator's intervals at this level that hold the truth.

        The estimator must return an ``Estimate``. For an interval of another kind, let it return
        whether that holds the truth, and read ``mean``.
        """
        if self._truth is None:
            raise ValueError("coverage needs the truth; pass truth= to js.replicate")

        def end(side: int, item: Any) -> Any:
            if not _is_estimate(item):
                raise TypeError(
                    "coverage needs an estimator that returns an Estimate, not its value; make "
                    "one with js.Estimate(value, std_error)"
                )
            return item.interval(level)[side]

        def inside(low: Array, high: Array, truth: Array) -> Array:
            truth = jnp.expand_dims(truth, self.status.code.ndim)
            return ((low <= truth) & (truth <= high)).astype(truth.dtype)

        ends = (
            jax.tree.map(functools.partial(end, side), self.estimates, is_leaf=_is_estimate)
            for side in (0, 1)
        )
        hits = with_fields(self, estimates=jax.tree.map(inside, *ends, self._truth)).mean
        # If every interval held, the chance of a miss may still be up to 3 over the repeats.
        error = jax.tree.map(lambda x: jnp.maximum(x, 1 / self._repeats), hits.std_error)
        return with_fields(hits, std_error=error)

    @property
    def _repeats(self) -> int:
        return jax.tree.leaves(_values_of(self.estimates))[0].shape[self.status.code.ndim]

    def _of_each(self, function: Callable[[Array, Array | None], Any]) -> Any:
        """``function`` of the (repeats, columns) and their truth, in the shapes of an estimate."""

        def of_one(values: Any, truth: Any, ok: Array) -> Any:
            rows = flatten(values)
            found = function(rows, None if truth is None else flatten(truth, rows.dtype, 0))
            return jax.tree.map(lambda x: split_like(nan_unless(x, ok), point_in(values, 1)), found)

        for _ in self.status.code.shape:  # after a vmap
            of_one = jax.vmap(of_one)
        return of_one(_values_of(self.estimates), self._truth, self.status.ok)

    def _estimate(self, value: Any, error: Any) -> Estimate:
        degrees = max(self._repeats - 1, 1) if self._repeats < _MANY_REPEATS else None
        return Estimate(value, error, self.status, degrees, _caveats=self._caveats)

    def _shown(self) -> dict[str, Any]:
        names = ("mean", "bias", "variance", "mse", "rmse", "rae")
        return {name: x for name in names if (x := getattr(self, name)) is not None}


@jax.jit
def _mean(values: Array) -> tuple[Array, Array]:
    moments = Moments.of(values)
    return moments.mean, lax.stop_gradient(moments.std_error)


@jax.jit
def _std_errors(values: Array, truth: Array | None) -> dict[str, Array]:
    mean, error = _mean(values)
    found = {"variance": _mean(jnp.square(values - mean))[1]}
    if truth is None:
        return found
    rmse = norm(values - truth) / len(values) ** 0.5
    relative = _mean(jnp.square((values - truth) / jnp.where(rmse > 0, rmse, 1)))[1]
    found |= {"bias": error, "mse": relative * rmse**2, "rmse": relative * rmse / 2}
    return found | {"rae": _mean(abs(values - truth))[1] / abs(truth)}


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
    like = _values_of(staged.output[0])
    check_averageable("estimator", like)
    truth = None if truth is None else _as_truth(truth, like)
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
    values, like = flatten(_values_of(estimates)), point_in(_values_of(estimates), 1)
    exact = lax.stop_gradient(values[0]) if truth is None else flatten(truth, values.dtype, 0)
    errors = values - exact
    bias = Moments.of(errors).mean
    variance = jnp.square(errors - bias).mean(axis=0)
    rmse = norm(errors) / repeats**0.5
    figures = {"bias": bias, "variance": variance, "mse": variance + bias**2, "rmse": rmse}
    figures["rae"] = abs(errors).mean(axis=0) / abs(exact)

    def count(flags: list[Array]) -> Array:
        rows = [x.reshape(repeats, -1) for x in flags] or [jnp.zeros((repeats, 0), bool)]
        return jnp.concatenate(rows, axis=1).any(axis=1).sum()

    own = [x.status for x in jax.tree.leaves(estimates, is_leaf=_is_estimate) if _is_estimate(x)]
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
