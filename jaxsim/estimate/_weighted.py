"""Samples with log weights: the record that every weighted method shares."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim._numerics.sums import Moments, norm
from jaxsim._results.estimate import LEVEL, Estimate
from jaxsim._results.narrowing import check_spread
from jaxsim._results.status import Fault, Result, Status, warn
from jaxsim._runtime.arguments import (
    PROBABILITY,
    as_count,
    as_numbers,
    as_parameter,
    check_option,
    common_float,
    default_float,
    is_traced,
)
from jaxsim._runtime.bits import check_key, split
from jaxsim._runtime.failures import nan_unless
from jaxsim._runtime.scans import running_sum
from jaxsim._tracing.entry import entry_points
from jaxsim._tracing.jumps import ANY_MOVING_JUMP, refusing
from jaxsim._tracing.staging import Staged, point_in
from jaxsim.estimate import _pareto
from jaxsim.estimate._columns import as_integrand, from_columns, to_columns
from jaxsim.estimate._log_weights import (
    MAX_WEIGHTS,
    as_log_weights,
    first_where,
    peak_of,
    status_of,
)
from jaxsim.estimate._resample import METHODS, draw_indices, shuffle
from jaxsim.targets._checks import rounding_doubts, saturation_doubts
from jaxsim.targets._coverage import Missed, coverage_doubts, missed_part

NOT_FINITE = Fault(
    "not_finite",
    "f is NaN or infinite at a sample whose weight is not zero; check its domain",
)
OUT_OF_RANGE = Fault(
    "out_of_range",
    "the plain estimate is of the order of exp({log_size:.6g}), which its dtype cannot hold; it "
    "needs a normalised target, so use self_normalized=True, or log_normalizer for the log itself",
)

_MOVING_JUMP = (
    "f may jump at a place that depends on the parameter being differentiated, and weights cannot "
    "give that derivative; smooth the step, or write a kink with jnp.maximum or jnp.abs"
)
_ADVICE = (
    "Use a proposal that is closer to the target and has heavier tails (js.tune fits one). If "
    "the proposal aims at a rare event on purpose, make the target -inf outside that event"
)


@entry_points
class WeightedSamples(Result):
    """Independent samples, each with the log of its importance weight.

    ``js.importance`` returns one; or give your own ``samples``, an array or a pytree whose first
    axis runs over the draws. ``ess`` is 1 / sum of the squared normalised weights.
    ``log_normalizer`` is the log of the mean weight, as an ``Estimate``. ``pareto_k`` is the shape
    of the weights' tail: from 0.5 their variance is infinite, and errors come out too small.

    >>> weighted = js.WeightedSamples([1.0, 2.0, 3.0], jnp.log(jnp.array([1.0, 2.0, 2.0])))
    >>> print(f"{weighted.expectation(lambda x: x).value:.2f}, ESS {weighted.ess:.2f}")
    2.20, ESS 2.78
    """

    samples: Any
    _log_weights: Array  # less the offset
    ess: Array
    pareto_k: Array
    log_normalizer: Estimate
    status: Status
    _is_smoothed: Array
    _offset: Any  # taken out of log weights that float32 would have rounded
    _spacing: Any  # of floats, in the target
    _missed: Missed

    def __init__(self, samples: Any, log_weights: ArrayLike) -> None:
        self._log_weights, offset = as_log_weights(log_weights)
        self.samples = _as_samples(samples, len(self._log_weights))
        self.ess, self.pareto_k, self.log_normalizer = _summarise(self._log_weights)
        if offset != 0:
            value = self.log_normalizer.value + float(offset)
            self.log_normalizer = dataclasses.replace(self.log_normalizer, value=value)
        self.status = self.log_normalizer.status
        self._is_smoothed = jnp.array(False)
        self._offset = np.asarray(offset, self._log_weights.dtype)
        self._spacing = np.zeros((), default_float())
        self._missed = Missed.nothing(self.samples)
        self.check()

    @property
    def log_weights(self) -> Array:
        """The log of each weight, not normalised."""
        return self._log_weights + self._offset[..., None]

    @property
    def weights(self) -> Array:
        """The weights, normalised to sum to 1."""
        return jax.nn.softmax(self._log_weights, axis=-1)

    def expectation(self, f: Callable[[Any], Any], self_normalized: bool = True) -> Estimate:
        """The mean of ``f`` of one point under the target.

        The self-normalised estimate needs no constant in the target, and has a bias of order 1/n.
        The plain one, the mean of weight times ``f``, is unbiased but needs a normalised target.
        """
        self._require_one_run()
        point = point_in(self.samples, 1)
        integrand = refusing(ANY_MOVING_JUMP, _MOVING_JUMP, as_integrand("f", f, point), point)
        estimate = _expectation(self, integrand, bool(self_normalized)).check()
        self._check_coverage(None if self_normalized else integrand, estimate)
        return estimate

    def quantile(self, u: ArrayLike) -> Any:
        """For each coordinate, the least sample with a share ``u`` of the weight at or below it."""
        self._require_one_run()
        self._check_coverage()
        return _quantile(self, as_parameter("u", u, PROBABILITY, self._log_weights.dtype))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of the central interval that holds ``level`` of the target, by coordinate."""
        tail = (1 - as_parameter("level", level, LEVEL, self._log_weights.dtype)) / 2
        ends = self.quantile(jnp.stack([tail, 1 - tail]))
        return jax.tree.map(lambda x: x[0], ends), jax.tree.map(lambda x: x[1], ends)

    def resample(self, key: Array, n: int, *, method: str = "systematic") -> Any:
        """``n`` of the samples, chosen by weight and in random order; see ``js.resample``."""
        check_key(key)
        check_option("method", method, METHODS)
        self._require_one_run()
        self._check_coverage()
        return _resample(self, key, as_count("n", n, maximum=MAX_WEIGHTS), method)

    def smoothed(self) -> "WeightedSamples":
        """The same samples with Pareto-smoothed weights: less variance, for a little bias.

        Estimates then hold up to a ``pareto_k`` of 0.7, which stays that of the raw weights.
        """
        self._require_one_run()
        return _smoothed(self).check()

    def _require_one_run(self) -> None:
        if self._log_weights.ndim != 1:
            raise ValueError("these weighted samples came out of jax.vmap; use them under jax.vmap")
        self.status.raise_if_failed()

    def _check_coverage(self, f: Staged | None = None, plain: Any = None) -> None:
        """A plain estimate needs only the places where its ``f`` is not 0."""
        if is_traced((self._missed, f, plain)):
            return
        ratio = np.asarray(self._missed.ratio)
        if f is not None and ratio > 0:
            ratio = missed_part(self._missed, f, self.log_normalizer.value, plain)
        for doubt in coverage_doubts(ratio):
            warn(doubt)

    def _with_status(self, status: Status) -> "WeightedSamples":
        """The record of a run with this status, which fails wherever the weights are unusable."""
        record = nan_unless(self, status.ok)
        return eqx.tree_at(lambda x: (x.status, x.log_normalizer.status), record, (status, status))

    def _doubts(self) -> list[str]:
        magnitude = np.where(
            np.asarray(self._offset) == 0, abs(np.asarray(self.log_normalizer.value)), 0
        )
        spacing = np.fmax(
            np.asarray(self._spacing), magnitude * np.finfo(self._log_weights.dtype).eps
        )
        at_edge = saturation_doubts(self.samples, self._log_weights.ndim, self._log_weights)
        return rounding_doubts(spacing) or at_edge or self._doubts_of_weights()

    def _doubts_of_weights(self) -> list[str]:
        n = self._log_weights.shape[-1]
        ess, k = np.asarray(self.ess), np.asarray(self.pareto_k)
        if (ess < min(n / 4, 30)).any():
            return [
                f"a few weights dominate: {n:,} samples are worth {ess.min():.1f}, and neither "
                f"estimates nor their errors can be trusted. {_ADVICE}"
            ]
        limit = np.where(self._is_smoothed, min(0.7, 1 - 1 / math.log10(max(n, 100))), 0.5)
        if not (k > limit).any():
            return []
        # The fit ignores scale, so it can call a tail heavy that is only ties or rounding.
        heaviest_share = np.asarray(self.weights.max(axis=-1)) ** 2 * ess
        is_heavy = (k > limit) & (heaviest_share > 2 / _pareto.tail_length(n))
        if not is_heavy.any():
            return []
        return [
            f"the weights have a heavy tail (Pareto k = {k[is_heavy].max():.2f}, over "
            f"{limit[is_heavy].min():.2f}), so errors are likely to be understated. {_ADVICE}"
        ]

    def __repr__(self) -> str:
        if is_traced(self):
            return "WeightedSamples(traced)"
        ess, k = (np.array2string(np.asarray(x), precision=2) for x in (self.ess, self.pareto_k))
        return (
            f"WeightedSamples(n={self._log_weights.shape[-1]}, ess={ess}, pareto_k={k}, "
            f"log_normalizer={self.log_normalizer}, status={self.status})"
        )


def _as_samples(samples: Any, n: int) -> Any:
    def is_list_of_numbers(item: Any) -> bool:
        is_plain = [isinstance(x, int | float | np.generic) for x in jax.tree.leaves(item)]
        return isinstance(item, list | tuple) and all(is_plain)

    def as_array(leaf: Any) -> Array:
        array = leaf if isinstance(leaf, Array) else as_numbers("samples", leaf)
        check_spread("samples", array)
        if array.shape[:1] != (n,):
            raise ValueError(
                f"samples must have a row for each of the {n} log weights, got shape {array.shape}"
            )
        return array if isinstance(array, Array) else jnp.array(array)

    return jax.tree.map(as_array, samples, is_leaf=is_list_of_numbers)


@jax.jit
def _summarise(log_weights: Array) -> tuple[Array, Array, Estimate]:
    status, peak = status_of(log_weights), peak_of(log_weights)
    weights = jnp.exp(log_weights - peak)
    moments = Moments.of(weights)
    ess = jnp.clip(weights.sum() ** 2 / jnp.square(weights).sum(), 1, weights.size)
    # To first order, the error of a log is the relative error of its argument.
    log_mean = peak + jnp.log(moments.mean), moments.std_error / moments.mean
    ess, k, (value, error) = nan_unless((ess, _pareto.pareto_k(log_weights), log_mean), status.ok)
    return ess, k, Estimate(value, error, status)


@functools.partial(jax.jit, static_argnames="self_normalized")
def _expectation(record: WeightedSamples, f: Staged, self_normalized: bool) -> Estimate:
    log_weights = record._log_weights
    has_weight = log_weights > -jnp.inf
    inside = first_where(has_weight)

    def inside_support(x: Array) -> Array:  # elsewhere f or its gradient may be NaN
        return jnp.where(has_weight.reshape(-1, *[1] * (x.ndim - 1)), x, x[inside])

    values = jax.vmap(f)(jax.tree.map(inside_support, record.samples))
    values = to_columns(values, common_float(values, log_weights))
    status = record.status.then(Status.first({NOT_FINITE: ~jnp.isfinite(values).all()}))
    if self_normalized:
        estimate = _self_normalized_mean(values, log_weights[:, None])
    else:
        estimate, range_status = _plain_mean(values, log_weights[:, None] + record._offset)
        status = status.then(range_status)
    value, error = (from_columns(x, f.output) for x in nan_unless(estimate, status.ok))
    return Estimate(value, error, status)


def _self_normalized_mean(values: Array, log_weights: Array) -> tuple[Array, Array]:
    """The ratio estimate, and its error by the delta method."""
    weights = jnp.exp(log_weights - peak_of(log_weights)).astype(values.dtype)
    total = weights.sum()
    rough = lax.stop_gradient((weights * values).sum(axis=0) / total)
    offset = (weights * (values - rough)).sum(axis=0) / total
    error = norm(weights * (values - rough - offset)) / total
    return rough + offset, error * math.sqrt(len(values) / (len(values) - 1 or math.nan))


def _plain_mean(values: Array, log_weights: Array) -> tuple[tuple[Array, Array], Status]:
    """The mean of weight times value, in units of the largest weight that meets a value."""
    log_unit = lax.stop_gradient(jnp.where(values != 0, log_weights, -jnp.inf).max(axis=0))
    log_unit = jnp.where(log_unit > -jnp.inf, log_unit, peak_of(log_weights))
    # Larger weights multiply zeros, and must not overflow.
    moments = Moments.of(values * jnp.exp(jnp.minimum(log_weights - log_unit, 60)))
    root = jnp.exp(log_unit / 2)
    value, error = moments.mean * root * root, moments.std_error * root * root
    is_lost = ~jnp.isfinite(value) | ((value == 0) & (moments.mean != 0))
    status = Status.first({OUT_OF_RANGE: is_lost.any()}, log_size=log_unit[is_lost.argmax()])
    return (value, error), status


@jax.jit
def _quantile(record: WeightedSamples, u: Array) -> Any:
    weights = lax.stop_gradient(record.weights)

    def of_coordinate(x: Array) -> Array:
        # Samples of no weight go last, so that not even u = 0 or 1 can find them.
        _, x, ordered = lax.sort((weights == 0, x, weights), num_keys=2)
        below = running_sum(ordered)
        last = (ordered > 0).sum() - 1
        place = jnp.searchsorted(below, u * below[-1])
        return x[jnp.where(u == 1, last, jnp.minimum(place, last))]

    def of_leaf(leaf: Array) -> Array:
        columns = jax.vmap(of_coordinate, 1, -1)(leaf.reshape(len(leaf), -1))
        ok = record.ok & PROBABILITY.holds(u)
        return nan_unless(columns, ok[..., None]).reshape(u.shape + leaf.shape[1:])

    return jax.tree.map(of_leaf, record.samples)


@functools.partial(jax.jit, static_argnames=("n", "method"))
def _resample(record: WeightedSamples, key: Array, n: int, method: str) -> Any:
    choice_key, order_key = split(key)
    indices, _ = draw_indices(choice_key, record._log_weights, n, method)
    if method != "multinomial":
        indices = shuffle(order_key, indices)
    return nan_unless(jax.tree.map(lambda x: x[indices], record.samples), record.ok)


@jax.jit
def _smoothed(record: WeightedSamples) -> WeightedSamples:
    result = WeightedSamples(record.samples, _pareto.smooth(record._log_weights))

    def kept(x: WeightedSamples) -> tuple[Any, ...]:
        return x.pareto_k, x._offset, x._spacing, x._missed

    changed = jnp.array(True), result.log_normalizer.value + record._offset
    result = eqx.tree_at(kept, result, kept(record))
    result = eqx.tree_at(lambda x: (x._is_smoothed, x.log_normalizer.value), result, changed)
    return result._with_status(record.status)
