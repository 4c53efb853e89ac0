"""Polynomials, and a logarithm made of one, in forms that XLA fuses and vectorises."""

import math
from typing import Any

import numpy as np
from jax import Array, lax


def horner(coefficients: tuple[float, ...], x: Array) -> Array:
    """A polynomial, highest power first. ``jnp.polyval`` is a loop, which XLA does not fuse."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def quick_log(x: Any) -> Any:
    """The log of a finite x > 0 that is not subnormal, to two ulps. It has no derivative.

    On the CPU, XLA's own takes float64 one number at a time, and keeps its whole kernel so.
    """
    if isinstance(x, np.ndarray):
        return np.log(x)
    dtype, digits = x.dtype, np.finfo(x.dtype).nmant
    word = np.dtype(f"int{8 * dtype.itemsize}")
    # x = 2^e m, with m within a factor sqrt(2) of 1. Then log m = 2 artanh(s), with |s| < 0.172.
    bits = lax.bitcast_convert_type(x, word)
    e = (bits - np.array(math.sqrt(0.5), dtype).view(word)) >> digits
    m = lax.bitcast_convert_type(bits - (e << digits), dtype)
    s = (m - 1) / (m + 1)
    series = horner(tuple(2 / k for k in range(19 if digits > 23 else 9, 0, -2)), s * s)
    return e.astype(np.int32).astype(dtype) * math.log(2) + s * series
