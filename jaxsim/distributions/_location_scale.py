"""Symmetric laws that are a standard one shifted and scaled: normal, Cauchy, Laplace, logistic."""

import abc
import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsim._numerics.floats import ratio
from jaxsim._numerics.special.logspace import LOG_HALF, log_sigmoid
from jaxsim._numerics.special.normal import (
    LOG_SQRT_2PI,
    normal_isf,
    normal_isf_of_log,
    normal_log_sf,
)
from jaxsim._runtime.arguments import POSITIVE, REAL, Domain, Shape
from jaxsim.distributions._scalar import ScalarDistribution, Slopes
from jaxsim.random._inversion import (
    cauchy_deviate,
    standard_cauchy,
    standard_logistic,
    standard_normal,
)

# Beyond this the Cauchy tail is 1 / (pi z) in any dtype, a form whose derivative cannot overflow.
_FAR = 1e9


def shifted_slopes(z: Array, slope: Array, scale: Array) -> tuple[Array, Array, Array]:
    """The slopes in ``loc``, ``scale`` and x, from that of the standard law at z."""
    along = ratio(slope, scale)
    return -along, -ratio(1 + z * slope, scale), along


class Symmetric(ScalarDistribution):
    """``loc + scale * Z`` for a Z symmetric about 0. A family describes the upper half of Z."""

    loc: Array
    scale: Array
    _domains: ClassVar[dict[str, Domain]] = {"loc": REAL, "scale": POSITIVE}

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.loc, self.scale = self._parameters(loc, scale)

    @abc.abstractmethod
    def _standard_log_prob(self, z: Array) -> Array: ...

    @abc.abstractmethod
    def _standard_slope(self, z: Array) -> Array: ...

    @abc.abstractmethod
    def _standard_log_sf(self, z: Array) -> Array: ...

    @abc.abstractmethod
    def _standard_isf_of_log(self, log_p: Array) -> Array: ...

    def _standard_isf(self, p: Array) -> Array:
        return self._standard_isf_of_log(jnp.log(p))

    def _log_prob(self, x: Array) -> Array:
        return self._standard_log_prob((x - self.loc) / self.scale) - jnp.log(self.scale)

    def _slopes(self, x: Array) -> Slopes:
        z = (x - self.loc) / self.scale
        return shifted_slopes(z, self._standard_slope(z), self.scale)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        z = (x - self.loc) / self.scale
        return self._standard_log_sf(jnp.where(upper, z, -z))

    def _invert_tail(self, p: Array, upper: Array) -> Array:
        return self.loc + jnp.where(upper, self.scale, -self.scale) * self._standard_isf(p)

    def _invert_log_tail(self, log_p: Array, upper: Array) -> Array:
        size = self._standard_isf_of_log(log_p)
        return self.loc + jnp.where(upper, self.scale, -self.scale) * size

    def _mean(self) -> Array:
        return self.loc


class Normal(Symmetric):
    """The normal law with mean ``loc`` and standard deviation ``scale``, drawn by inversion.

    >>> print(f"{js.Normal(0, 1).sf(10.0):.3e}")
    7.620e-24
    """

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self.loc + self.scale * standard_normal(key, shape, self._dtype)

    def _standard_log_prob(self, z: Array) -> Array:
        return -0.5 * z * z - LOG_SQRT_2PI

    def _standard_slope(self, z: Array) -> Array:
        return -z

    def _standard_log_sf(self, z: Array) -> Array:
        return normal_log_sf(z)

    def _standard_isf(self, p: Array) -> Array:
        return normal_isf(p)

    def _standard_isf_of_log(self, log_p: Array) -> Array:
        return normal_isf_of_log(log_p)

    def _variance(self) -> Array:
        return self.scale**2


class Cauchy(Symmetric):
    """The Cauchy law with median ``loc`` and half-width ``scale``. It has no mean.

    >>> print(f"{js.Cauchy(0, 2).quantile(0.75):.4f}")
    2.0000
    """

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self.loc + self.scale * standard_cauchy(key, shape, self._dtype)

    def _standard_log_prob(self, z: Array) -> Array:
        is_near = abs(z) < _FAR
        log = jnp.log(jnp.where(is_near, 1 + jnp.clip(z, -2 * _FAR, 2 * _FAR) ** 2, abs(z)))
        return -math.log(math.pi) - jnp.where(is_near, 1, 2) * log

    def _standard_slope(self, z: Array) -> Array:
        is_near = abs(z) < _FAR
        return jnp.where(is_near, -2 * z, -2) / jnp.where(is_near, 1 + z * z, z)

    def _standard_log_sf(self, z: Array) -> Array:
        tail = jnp.arctan2(1, jnp.where(z < 0, -z, jnp.minimum(z, _FAR))) / math.pi
        far = -jnp.log(jnp.maximum(z, 1)) - math.log(math.pi)
        return jnp.where(z < 0, jnp.log1p(-tail), jnp.where(z < _FAR, jnp.log(tail), far))

    def _standard_isf(self, p: Array) -> Array:
        return cauchy_deviate(p, 0.5 - p)

    def _standard_isf_of_log(self, log_p: Array) -> Array:
        is_far = log_p < -math.log(_FAR)
        near = self._standard_isf(jnp.exp(jnp.where(is_far, -1, log_p)))
        return jnp.where(is_far, jnp.exp(-log_p - math.log(math.pi)), near)

    def _mean(self) -> Array:
        return jnp.array(jnp.nan)

    _variance = _mean


class Laplace(Symmetric):
    """The double exponential law, with density ``exp(-abs(x - loc) / scale) / (2 * scale)``.

    >>> print(js.Laplace(0, 3).variance)
    18.0
    """

    def _standard_log_prob(self, z: Array) -> Array:
        return LOG_HALF - abs(z)

    def _standard_slope(self, z: Array) -> Array:
        return jnp.where(z < 0, 1, -jnp.ones_like(z))

    def _standard_log_sf(self, z: Array) -> Array:
        return jnp.where(z < 0, jnp.log1p(-0.5 * jnp.exp(jnp.minimum(z, 0))), LOG_HALF - z)

    def _standard_isf(self, p: Array) -> Array:
        return -jnp.log(2 * p)

    def _standard_isf_of_log(self, log_p: Array) -> Array:
        return LOG_HALF - log_p

    def _variance(self) -> Array:
        return 2 * self.scale**2


class Logistic(Symmetric):
    """The law whose CDF is the sigmoid of ``(x - loc) / scale``.

    >>> print(f"{js.Logistic(0, 1).quantile(0.75):.4f}")
    1.0986
    """

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self.loc + self.scale * standard_logistic(key, shape, self._dtype)

    def _standard_log_prob(self, z: Array) -> Array:
        return log_sigmoid(z) + log_sigmoid(-z)

    def _standard_slope(self, z: Array) -> Array:
        return -jnp.tanh(z / 2)

    def _standard_log_sf(self, z: Array) -> Array:
        return log_sigmoid(-z)

    def _standard_isf(self, p: Array) -> Array:
        return jnp.log1p(1 - 2 * p) - jnp.log(2 * p)

    def _standard_isf_of_log(self, log_p: Array) -> Array:
        return jnp.log1p(-jnp.exp(log_p)) - log_p

    def _variance(self) -> Array:
        return (math.pi * self.scale) ** 2 / 3
