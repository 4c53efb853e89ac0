"""Laws of extremes, each a monotone function of an exponential: Gumbel, Weibull and Pareto."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxsim._numerics.floats import inverse_excess, keep_finite, times_exp, times_exp_below_overflow
from jaxsim._numerics.special.box_cox import log_central_over
from jaxsim._numerics.special.logspace import log_complement
from jaxsim._numerics.special.saddle_point import log_quotient
from jaxsim._runtime.arguments import POSITIVE, REAL, Domain, Shape
from jaxsim.distributions._elementary import Exponential
from jaxsim.distributions._location_scale import shifted_slopes
from jaxsim.distributions._scalar import ScalarDistribution, Slopes
from jaxsim.random._inversion import standard_exponential, standard_gumbel, weibull

# Below the exponential of this, 1 - exp(-x) is x in any dtype.
_LOG_SMALL = -40


class Gumbel(ScalarDistribution):
    """The law of a maximum, with ``cdf(x) = exp(-exp(-(x - loc) / scale))``.

    >>> print(f"{js.Gumbel(0, 1).mean:.4f}")
    0.5772
    """

    loc: Array
    scale: Array
    _domains: ClassVar[dict[str, Domain]] = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.loc, self.scale = self._parameters(loc, scale)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self.loc + self.scale * standard_gumbel(key, shape, self._dtype)

    def _log_prob(self, x: Array) -> Array:
        z = keep_finite((x - self.loc) / self.scale)
        return -z - jnp.exp(-z) - jnp.log(self.scale)

    def _slopes(self, x: Array) -> Slopes:
        z = keep_finite((x - self.loc) / self.scale)
        return shifted_slopes(z, jnp.exp(-z) - 1, self.scale)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        return _gumbel_log_tail((x - self.loc) / self.scale, upper)

    def _invert_log_tail(self, log_p: Array, upper: Array) -> Array:
        return self.loc + self.scale * _gumbel_quantile(log_p, upper)

    def _mean(self) -> Array:
        return self.loc + np.euler_gamma * self.scale

    def _variance(self) -> Array:
        return (math.pi * self.scale) ** 2 / 6


def _gumbel_log_tail(z: Array, upper: Array) -> Array:
    is_far = upper & (z > -_LOG_SMALL)
    log_cdf = -jnp.exp(-jnp.where(upper, jnp.clip(z, _LOG_SMALL, -2 * _LOG_SMALL), z))
    log_sf = log_complement(jnp.where(upper, log_cdf, -1))
    return jnp.where(is_far, -z, jnp.where(upper, log_sf, log_cdf))


def _gumbel_quantile(log_p: Array, upper: Array) -> Array:
    log_cdf = jnp.where(upper, jnp.log1p(-jnp.exp(jnp.maximum(log_p, 2 * _LOG_SMALL))), log_p)
    return jnp.where(upper & (log_p < _LOG_SMALL), -log_p, -jnp.log(-log_cdf))


class Weibull(ScalarDistribution):
    """The law of a lifetime, with ``sf(x) = exp(-((x / scale) ** concentration))``.

    >>> print(f"{js.Weibull(2, 3).sf(3.0):.4f}")
    0.3679
    """

    concentration: Array
    scale: Array
    _domains: ClassVar[dict[str, Domain]] = {"concentration": POSITIVE, "scale": POSITIVE}
    _has_pole: ClassVar[bool] = True

    def __init__(self, concentration: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self.concentration, self.scale = self._parameters(concentration, scale)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return weibull(key, shape, self.scale, self.concentration)

    def _log_prob(self, x: Array) -> Array:
        k, log_ratio = self.concentration, log_quotient(jnp.where(x > 0, x, self.scale), self.scale)
        at_zero = jnp.where(k == 1, 0, jnp.where(k < 1, jnp.inf, -jnp.inf))
        rest = jnp.where(x > 0, (k - 1) * log_ratio - jnp.exp(k * log_ratio), at_zero)
        return jnp.log(k) - jnp.log(self.scale) + rest

    def _slopes(self, x: Array) -> Slopes:
        k, log_ratio = self.concentration, log_quotient(jnp.where(x > 0, x, self.scale), self.scale)
        power = jnp.where(x > 0, jnp.exp(k * log_ratio), 0)
        along = jnp.where(x > 0, (k - 1 - k * power) / x, -1 / self.scale)
        return 1 / k + log_ratio * (1 - power), k * (power - 1) / self.scale, along

    def _log_tail(self, x: Array, upper: Array) -> Array:
        return _gumbel_log_tail(-self.concentration * log_quotient(x, self.scale), ~upper)

    def _invert_log_tail(self, log_p: Array, upper: Array) -> Array:
        return times_exp(self.scale, -_gumbel_quantile(log_p, ~upper) / self.concentration)

    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _mean(self) -> Array:
        return times_exp(self.scale, gammaln(1 + 1 / self.concentration))

    def _variance(self) -> Array:
        t = 1 / self.concentration
        return self._mean() ** 2 * jnp.expm1(t * (t * log_central_over(t)))


class Pareto(ScalarDistribution):
    """The power law from ``scale`` up, with ``sf(x) = (scale / x) ** concentration``.

    >>> print(f"{js.Pareto(3, 2).mean:.1f}")
    3.0
    """

    concentration: Array
    scale: Array
    _domains: ClassVar[dict[str, Domain]] = {"concentration": POSITIVE, "scale": POSITIVE}
    _has_pole: ClassVar[bool] = True

    def __init__(self, concentration: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self.concentration, self.scale = self._parameters(concentration, scale)

    def _sample(self, key: Array, shape: Shape) -> Array:
        power = standard_exponential(key, shape, self._dtype) / self.concentration
        return keep_finite(times_exp_below_overflow(self.scale, power))

    def _log_prob(self, x: Array) -> Array:
        a = self.concentration
        return jnp.log(a) - jnp.log(self.scale) - (a + 1) * log_quotient(x, self.scale)

    def _slopes(self, x: Array) -> Slopes:
        a = self.concentration
        return 1 / a - log_quotient(x, self.scale), a / self.scale, -(a + 1) / x

    def _log_tail(self, x: Array, upper: Array) -> Array:
        return Exponential(self.concentration)._log_tail(log_quotient(x, self.scale), upper)

    def _invert_log_tail(self, log_p: Array, upper: Array) -> Array:
        power = Exponential(self.concentration)._invert_log_tail(log_p, upper)
        return times_exp(self.scale, power)

    def _support(self) -> tuple[Array, float]:
        return self.scale, math.inf

    def _mean(self) -> Array:
        return self.scale * self.concentration * inverse_excess(self.concentration, 1)

    def _variance(self) -> Array:
        return self._mean() ** 2 * inverse_excess(self.concentration, 2) / self.concentration
