"""Running sums of weights in fixed point, where no term is lost however long the sum grows.

A float32 running sum stops seeing terms 2^-24 of its size. Integer sums are exact in any order.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsim._runtime.host import namespace
from jaxsim._runtime.scans import running_sum
from jaxsim._runtime.seams import seamless


class Fixed(NamedTuple):
    """``whole + fraction / 2^bits``: an int32, and an unsigned word as wide as the float was."""

    whole: Array
    fraction: Array

    @classmethod
    def of(cls, x: Array) -> "Fixed":
        """A float below 2^31 in size, rounded down."""
        whole = jnp.floor(x)
        fraction = jnp.minimum(x - whole, 1 - jnp.finfo(x.dtype).epsneg)
        word = np.dtype(f"uint{8 * x.dtype.itemsize}")
        return cls(whole.astype(np.int32), (fraction * 2.0 ** (8 * word.itemsize)).astype(word))

    def to_float(self, dtype: DTypeLike) -> Array:
        unit = 2.0 ** (-8 * self.fraction.dtype.itemsize)
        return self.whole.astype(dtype) + self.fraction.astype(dtype) * unit

    def plus(self, other: "Fixed") -> "Fixed":
        fraction = self.fraction + other.fraction
        return Fixed(self.whole + other.whole + (fraction < other.fraction), fraction)

    def minus(self, other: "Fixed") -> "Fixed":
        borrow = self.fraction < other.fraction
        return Fixed(self.whole - other.whole - borrow, self.fraction - other.fraction)

    def take(self, index: Array | int) -> "Fixed":
        return Fixed(self.whole[index], self.fraction[index])

    def cumsum(self) -> "Fixed":
        """Running sums of a vector. The fractions wrap around, and each wrap is a carry."""
        fraction = running_sum(self.fraction)
        return Fixed(running_sum(self.whole + (fraction < self.fraction)), fraction)

    def stretched_to(self, total: "Fixed", dtype: DTypeLike) -> "Fixed":
        """Running sums that rounding left just off ``total``, with the gap shared in proportion."""
        last = self.take(-1)
        share = self.to_float(dtype) / last.to_float(dtype)
        return self.plus(Fixed.of(total.minus(last).to_float(dtype) * share))


def relative_weights(log_weights: Array) -> Array:
    """Weights along the last axis, scaled so that the largest is 1."""
    return jnp.exp(log_weights - log_weights.max(axis=-1, keepdims=True))


@seamless
def summable(weights: Array) -> Array:
    """Weights along the last axis, scaled exactly so that their sum and its inverse are finite."""
    largest = weights.max(axis=-1, keepdims=True)
    step = 2.0 ** (jnp.finfo(weights.dtype).maxexp // 2)
    return weights * jnp.where(largest > step, 1 / step, jnp.where(largest < 1 / step, step, 1))


def places_by_weight(log_weights: Any, u: np.ndarray) -> Any:
    """For each ``u``, the place along the last axis where that share of the weight is passed."""
    xp = namespace(log_weights)
    total = xp.exp(log_weights - log_weights.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    if total.ndim == 1:
        return xp.minimum(xp.searchsorted(total, u * total[-1]), len(total) - 1)
    return (total < u * total[:, -1:]).sum(axis=1, keepdims=True)
