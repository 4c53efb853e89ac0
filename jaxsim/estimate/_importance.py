"""Importance sampling, and resampling from its weighted pool."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._results.status import Fault, Result, Status
from jaxsim._runtime.arguments import as_count, check_option, is_traced
from jaxsim._runtime.bits import check_key, split
from jaxsim._tracing.entry import entry_point, entry_points
from jaxsim._tracing.jumps import Mark, refusing
from jaxsim._tracing.mistakes import sum_of_logs
from jaxsim._tracing.precision import spacing_at
from jaxsim._tracing.staging import Staged
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._targets import (
    Target,
    as_log_density,
    as_proposal,
    log_prob_of_point,
    point_of,
)
from jaxsim.estimate._log_weights import MAX_WEIGHTS, first_where, peak_of, status_of
from jaxsim.estimate._resample import METHODS
from jaxsim.estimate._weighted import WeightedSamples
from jaxsim.targets._checks import check_is_log, check_underflow
from jaxsim.targets._coverage import coverage_doubts, find_missed, may_miss

INVALID_PROPOSAL = Fault("invalid_proposal", "the proposal has an invalid parameter", ValueError)
PROPOSAL_FAILED = Fault(
    "proposal_failed",
    "the proposal's log_prob is NaN or -inf at one of its own draws; check its parameters, and "
    "that its sample and log_prob describe the same law",
)
_WEIGHT_FAULTS = (
    Fault(
        "nan_weight",
        "the target is NaN at sample {index}; outside its support it must return -inf",
    ),
    Fault(
        "infinite_weight",
        "the target is +inf at sample {index}; it must return a log density, computed as a log",
    ),
    Fault(
        "no_weight",
        "every log weight is -inf: the target is zero at all the samples; use a proposal that "
        "covers its support",
    ),
)

_MOVING_SUPPORT = (
    "the support of the target depends on the parameter being differentiated, and weights cannot "
    "give that derivative; change variables so that the support is fixed"
)

# With even weights, about one draw in twenty is then a repeat, and none if it is systematic.
_PROPOSALS_PER_DRAW = 10
_FEWEST_PROPOSALS = 1000


@entry_point
def importance(key: Array, target: Target, proposal: Any, n: int) -> WeightedSamples:
    """``n`` draws from ``proposal``, weighted by ``target`` over ``proposal``.

    The proposal must cover the target's support, and its tails should be the heavier. Gradients
    flow through the target alone, since what is estimated does not depend on the proposal.

    A derivative that would move the target's support, or a jump of ``f``, raises ``ValueError``.

    If the proposal's support has an edge or a gap, the target is integrated along 64 lines through
    the draws, one coordinate each. If over 0.1 % of its mass lies outside, estimates, quantiles and
    resampling warn; a plain estimate does so only if ``f`` is not 0 there. ``log_normalizer`` is
    that of the covered part. The lines can miss a narrow, distant part. A formula that does not
    fall away outside, as ``-x`` does not below 0, is taken to end at the edge, and so is a formula
    of bits drawn by ``js.Bernoulli``.

    It fails if the target is NaN or +inf, or if no draw has weight. It warns if the ESS is under 30
    and under n / 4, or if one weight stands out and Pareto k is over 0.5; after smoothing, that
    limit is the lesser of 0.7 and 1 - 1 / log10(n). The draws are kept in memory, and n is below
    2^30.

    Pareto k is fitted to the largest min(n / 5, 3 sqrt(n)) weights, rounded down (Vehtari and
    others 2024), as in ArviZ 1. Ties with the cutoff are left out; k is -inf if that leaves none,
    and inf if it leaves under five.

    >>> weighted = js.importance(key, lambda x: -x**2 / 2, js.Laplace(), 100_000)
    >>> print(f"{weighted.expectation(jnp.square).value:.1f} {weighted.log_normalizer.value:.1f}")
    1.0 0.9
    """
    check_key(key)
    n = as_count("n", n, minimum=1, maximum=MAX_WEIGHTS)
    log_density, proposal = _as_problem(target, proposal)
    result = _with_missed(_importance(key, log_density, proposal, n), target, log_density, proposal)
    result = result.check()
    check_underflow(log_density, result.samples, 1, result._log_weights)
    return result


def _as_problem(target: Target, proposal: Any) -> tuple[Staged, Distribution]:
    proposal = as_proposal(proposal)
    point = point_of(proposal)
    log_density = as_log_density(target, point)
    check_is_log(target, log_density, point, proposal)
    return refusing(Mark.MOVING_EDGE, _MOVING_SUPPORT, log_density, point), proposal


@functools.partial(jax.jit, static_argnames="n")
def _importance(key: Array, target: Staged, proposal: Distribution, n: int) -> WeightedSamples:
    proposal = lax.stop_gradient(proposal)
    samples = proposal.sample(key, n)
    log_proposal = jax.vmap(log_prob_of_point, (None, 0))(proposal, samples)
    log_weights = jax.vmap(target)(samples) - log_proposal
    status = Status.first(
        {
            INVALID_PROPOSAL: ~proposal._is_valid().all(),
            PROPOSAL_FAILED: ~(log_proposal > -jnp.inf).all(),
        }
    )
    status = status.then(status_of(log_weights, _WEIGHT_FAULTS))
    heaviest = first_where(log_weights == peak_of(log_weights))
    spacing = spacing_at(target, jax.tree.map(lambda x: x[heaviest], samples))
    record = eqx.tree_at(lambda x: x._spacing, WeightedSamples(samples, log_weights), spacing)
    return record._with_status(status)


def _with_missed(
    record: WeightedSamples, target: Target, log_density: Staged, proposal: Distribution
) -> WeightedSamples:
    if not may_miss(proposal, target):
        return record
    log_proposal = jax.tree_util.Partial(log_prob_of_point, proposal)
    missed = find_missed(log_density, log_proposal, record.samples, record._log_weights)
    return eqx.tree_at(lambda x: x._missed, record, missed.and_draws_of(target, proposal))


@entry_points
class Resampled(Result):
    """What ``js.sir`` returns: unweighted ``samples``, and the weighted ``pool`` they came from.

    >>> result = js.sir(key, js.Normal(), js.Cauchy(), 1000)
    >>> result.samples.shape, result.pool.samples.shape
    ((1000,), (10000,))
    """

    samples: Any
    pool: WeightedSamples
    status: Status

    @property
    def _n(self) -> int:
        return jax.tree.leaves(self.samples)[0].shape[self.status.code.ndim]

    def _doubts(self) -> list[str]:
        ess = np.min(self.pool.ess)
        if (
            doubts := coverage_doubts(self.pool._missed.ratio) + self.pool._doubts()
        ) or ess >= self._n / 2:
            return doubts
        return [
            f"the weights are too skewed for {self._n:,} draws: the pool is worth {ess:,.0f}, so "
            "many draws are repeats. Raise n_proposals, or use a proposal closer to the target"
        ]

    def __repr__(self) -> str:
        return (
            "Resampled(traced)" if is_traced(self) else f"Resampled(n={self._n}, pool={self.pool})"
        )


@entry_point
def sir(
    key: Array,
    target: Target,
    proposal: Any,
    n: int,
    *,
    n_proposals: int | None = None,
    method: str = "systematic",
) -> Resampled:
    """Sampling importance resampling (Rubin 1987): ``n`` unweighted draws, in random order.

    Their law tends to the target as ``n_proposals`` grows. By default it is ``10 * n``, and at
    least 1,000. The result has ``samples``, and the ``WeightedSamples`` behind them as ``pool``.

    It warns if the effective size of the pool is under n / 2.

    >>> result = js.sir(key, js.Normal(), js.Laplace(), 500)
    >>> result.samples.shape, result.pool.samples.shape
    ((500,), (5000,))
    """
    check_key(key)
    n = as_count("n", n, maximum=MAX_WEIGHTS)
    if n_proposals is None:
        n_proposals = max(_PROPOSALS_PER_DRAW * n, _FEWEST_PROPOSALS)
    n_proposals = as_count("n_proposals", n_proposals, minimum=1, maximum=MAX_WEIGHTS)
    check_option("method", method, METHODS)
    log_density, proposal = _as_problem(target, proposal)
    result = _sir(key, log_density, proposal, n, n_proposals, method)
    pool = _with_missed(result.pool, target, log_density, proposal)
    result = dataclasses.replace(result, pool=pool).check()
    check_underflow(log_density, result.samples, 1)
    return result


@functools.partial(jax.jit, static_argnames=("n", "n_proposals", "method"))
def _sir(
    key: Array, target: Staged, proposal: Distribution, n: int, n_proposals: int, method: str
) -> Resampled:
    pool_key, choice_key = split(key)
    pool = _importance(pool_key, target, proposal, n_proposals)
    return Resampled(pool.resample(choice_key, n, method=method), pool, pool.status)


@entry_point
def posterior(prior: Target, log_likelihood: Callable[[Any], Any]) -> Callable[[Any], Array]:
    """Bayes' rule: the target whose log density is that of ``prior`` plus ``log_likelihood``.

    ``log_likelihood`` maps one point to a number, or to an array with a term for each independent
    observation. It is ignored where the prior is zero. If the prior is normalised, the
    ``log_normalizer`` of the target is the log marginal likelihood.

    >>> prior, data = js.Normal(0, 1), jnp.array([0.5, 1.5, 2.0])
    >>> target = js.posterior(prior, lambda mean: js.Normal(mean, 1).log_prob(data))
    >>> print(f"{js.importance(key, target, prior, 100_000).expectation(lambda x: x).value:.1f}")
    1.0
    """
    if isinstance(prior, type) or not (hasattr(prior, "log_prob") or callable(prior)):
        raise TypeError(f"prior must be a Distribution or a log density, not {prior!r}")
    if isinstance(log_likelihood, type) or not callable(log_likelihood):
        raise TypeError(
            "log_likelihood must be a function from one point to the log probability of the data, "
            f"not {type(log_likelihood).__name__}; check the order of the arguments"
        )
    if not isinstance(prior, Distribution):
        is_law = hasattr(prior, "log_prob")
        prior = jax.tree_util.Partial(
            functools.partial(log_prob_of_point, prior) if is_law else prior
        )
    return _Posterior(prior, jax.tree_util.Partial(log_likelihood))


class _Posterior(eqx.Module):
    prior: Any
    log_likelihood: Callable[[Any], Any]

    @property
    def _prior_law(self) -> Any:
        return self.prior

    def __call__(self, x: Any) -> Array:
        log_prior = sum_of_logs("prior", getattr(self.prior, "log_prob", self.prior)(x))
        log_likelihood = sum_of_logs("log_likelihood", self.log_likelihood(x))
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + log_likelihood)
