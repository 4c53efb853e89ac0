"""Counts of successes, failures and events."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsim._core.arguments import (
    COUNT,
    NON_NEGATIVE,
    POSITIVE,
    POSITIVE_PROBABILITY,
    PROBABILITY,
    Domain,
    Shape,
    default_int,
)
from jaxsim._core.narrowing import check_failures
from jaxsim._core.special.compensated import Count, binomial_excess
from jaxsim._core.special.elementwise import elementwise
from jaxsim._core.special.incomplete import beta_sides, log_beta_tail, log_gamma_tail
from jaxsim._core.special.logspace import log_complement
from jaxsim._core.special.saddle_point import (
    log_binomial_term,
    log_poisson_term,
    log_scaled,
)
from jaxsim.distributions._discrete import DiscreteDistribution
from jaxsim.random._counts import binomial, check_counts, geometric, negative_binomial, poisson
from jaxsim.random._inversion import bernoulli


class Bernoulli(DiscreteDistribution):
    """1 with probability ``p``, else 0.

    >>> print(js.Bernoulli(0.25).variance)
    0.1875
    """

    p: Array
    _domains: ClassVar[dict[str, Domain]] = {"p": PROBABILITY}

    def __init__(self, p: ArrayLike = 0.5) -> None:
        (self.p,) = self._parameters(p)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return bernoulli(key, shape, self.p).astype(default_int())

    def _log_prob(self, x: Array) -> Array:
        is_possible = self.p != jnp.where(x == 1, 0, 1)
        p = jnp.where(is_possible, self.p, 0.5)  # or the gradient of the others would be NaN
        log_prob = jnp.log(jnp.where(x == 1, p, 1)) + jnp.log1p(-jnp.where(x == 1, 0, p))
        return jnp.where(is_possible, log_prob, -jnp.inf)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        return self._log_prob(upper)

    def _tail_anywhere(self, x: Array, upper: ArrayLike) -> Array:
        exact = jnp.where(upper, self.p, 1 - self.p)
        return jnp.where((x >= 0) & (x < 1), exact, super()._tail_anywhere(x, upper))

    def _least_reaching(self, log_p: Array, upper: Array) -> Array:
        log_tail = self._log_prob(upper)
        return jnp.where(upper, log_tail > log_p, log_tail < log_p).astype(log_p.dtype)

    def _quantile_anywhere(self, u: Array, upper: ArrayLike) -> Array:
        is_one = jnp.where(upper, (u < self.p) | (u == 0), (u > 1 - self.p) | (u == 1))
        return is_one.astype(u.dtype)

    def _support(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _mean(self) -> Array:
        return self.p

    def _variance(self) -> Array:
        return self.p * (1 - self.p)


class _Tally(DiscreteDistribution):
    """A count that may be too large for the integer dtype."""

    def _check_draws(self, draws: Array) -> None:
        check_counts(type(self).__name__, draws)

    def _support(self) -> tuple[float, ArrayLike]:
        return 0.0, math.inf


def _excess(successes: Count, failures: Count, p: Array) -> Array:
    rounded = binomial_excess(successes.value, failures.value, p)
    return rounded + (failures.residue * p - successes.residue * (1 - p))


@elementwise
def _log_race(
    a: Array, a_residue: Array, b: Array, b_residue: Array, p: Array, lost: Array
) -> Array:
    """The log chance that a successes come before b failures or, where ``lost``, after."""
    excess = _excess(Count(a, a_residue), Count(b, b_residue), p)
    return log_beta_tail(*beta_sides(a, b, p, excess), lost)


@elementwise
def _log_arrival(k: Array, residue: Array, rate: Array, late: Array) -> Array:
    """The log chance that the k-th event comes in time or, where ``late``, that it doesn't."""
    log_ratio = log_scaled(rate, jnp.ones((), k.dtype), k)
    return log_gamma_tail(k, rate, (rate - k) - residue, log_ratio, late)


class Binomial(_Tally):
    """The number of successes in ``n`` trials that each succeed with probability ``p``.

    >>> print(js.Binomial(10, 0.5).mean)
    5.0
    """

    n: Array
    p: Array
    _domains: ClassVar[dict[str, Domain]] = {"n": COUNT, "p": PROBABILITY}

    def __init__(self, n: ArrayLike, p: ArrayLike) -> None:
        self.n, self.p = self._parameters(n, p)
        check_failures("Binomial", n, p)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return binomial(key, shape, self.n, self.p)

    def _log_prob(self, x: Array) -> Array:
        k = self._count(x)
        failures = Count.of(self.n, k.value.dtype).minus(k)
        p = self.p.astype(k.value.dtype)
        return log_binomial_term(k.value, failures.value, p, _excess(k, failures, p))

    def _log_tail(self, x: Array, upper: Array) -> Array:
        k = self._count(x)
        n = Count.of(jnp.where(self.n > 0, self.n, 1), k.value.dtype)  # n = 0 has no x to ask about
        return _log_race(*k.next(), *n.minus(k), self.p, ~upper)

    def _support(self) -> tuple[float, Array]:
        return 0.0, self.n

    def _mean(self) -> Array:
        return self.n * self.p

    def _variance(self) -> Array:
        return self.n * self.p * (1 - self.p)


class Poisson(_Tally):
    """The number of events when ``rate`` of them are expected.

    >>> print(js.Poisson(3.0).variance)
    3.0
    """

    rate: Array
    _domains: ClassVar[dict[str, Domain]] = {"rate": NON_NEGATIVE}

    def __init__(self, rate: ArrayLike = 1.0) -> None:
        (self.rate,) = self._parameters(rate)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return poisson(key, shape, self.rate)

    def _log_prob(self, x: Array) -> Array:
        return log_poisson_term(*self._count(x), self.rate)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        return _log_arrival(*self._count(x).next(), self.rate, ~upper)

    def _mean(self) -> Array:
        return self.rate

    _variance = _mean


class Geometric(_Tally):
    """The number of trials up to and including the first success.

    >>> print(js.Geometric(0.25).mean)
    4.0
    """

    p: Array
    _domains: ClassVar[dict[str, Domain]] = {"p": POSITIVE_PROBABILITY}

    def __init__(self, p: ArrayLike) -> None:
        (self.p,) = self._parameters(p)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return geometric(key, shape, self.p)

    def _log_prob(self, x: Array) -> Array:
        failures = self._count(x).value - 1
        return jnp.log(self.p) + failures * jnp.log1p(-jnp.where(failures > 0, self.p, 0))

    def _log_tail(self, x: Array, upper: Array) -> Array:
        log_sf = self._count(x).value * jnp.log1p(-self.p)
        return jnp.where(upper, log_sf, log_complement(log_sf))

    def _least_reaching(self, log_p: Array, upper: Array) -> Array:
        log_sf = jnp.where(upper, log_p, log_complement(log_p))
        return jnp.maximum(jnp.ceil(log_sf / jnp.log1p(-self.p)), 1)

    def _support(self) -> tuple[float, float]:
        return 1.0, math.inf

    def _mean(self) -> Array:
        return 1 / self.p

    def _variance(self) -> Array:
        return (1 - self.p) / self.p / self.p


class NegativeBinomial(_Tally):
    """The number of failures before the ``n``-th success. ``n`` need not be whole.

    >>> print(js.NegativeBinomial(3, 0.25).mean)
    9.0
    """

    n: Array
    p: Array
    _domains: ClassVar[dict[str, Domain]] = {"n": POSITIVE, "p": POSITIVE_PROBABILITY}

    def __init__(self, n: ArrayLike, p: ArrayLike) -> None:
        self.n, self.p = self._parameters(n, p)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return negative_binomial(key, shape, self.n, self.p)

    def _log_prob(self, x: Array) -> Array:
        k = self._count(x)
        n, p = Count.of(self.n, k.value.dtype), self.p.astype(k.value.dtype)
        term = log_binomial_term(n.value, k.value, p, _excess(n, k, p))
        return term - jnp.log1p(k.value / n.value)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        n = Count.of(self.n, self.n.dtype)
        return _log_race(*n, *self._count(x).next(), self.p, upper)

    def _mean(self) -> Array:
        return self.n * (1 - self.p) / self.p

    def _variance(self) -> Array:
        return self._mean() / self.p
