"""Non-negative floats with an exponent of their own, which neither underflow nor overflow.

The chance of crossing between two wells is a product of many small numbers. It decides how the
mass is shared even when it is 1e-200, and logs would spend their digits on that exponent.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Below any real exponent, yet a sum of three does not wrap round.
_EXPONENT_OF_ZERO = -(2**29)


def _power_of_two(exponent: Array, like: Array) -> Array:
    """Exact, from its bits; 0 and inf beyond the range of the dtype."""
    info = jnp.finfo(like.dtype)
    biased = jnp.clip(exponent + (info.maxexp - 1), 0, 2 * info.maxexp - 1)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") << info.nmant, like.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExtendedFloat:
    """``mantissa * 2**exponent``. Arithmetic lets the mantissa drift; ``normalized`` resets it."""

    mantissa: Array
    exponent: Array

    @classmethod
    def of(cls, x: Array) -> "ExtendedFloat":
        return cls(x, jnp.zeros(x.shape, jnp.int32)).normalized()

    def normalized(self) -> "ExtendedFloat":
        info = jnp.finfo(self.mantissa.dtype)
        bits = lax.bitcast_convert_type(self.mantissa, f"int{info.bits}")
        shift = (bits >> info.nmant).astype(jnp.int32) - (info.maxexp - 1)
        scaled = ExtendedFloat(
            self.mantissa * _power_of_two(-shift, self.mantissa), self.exponent + shift
        )
        return scaled.only(self.is_positive)

    @property
    def value(self) -> Array:
        """As a plain float, which may be 0 or inf."""
        return self._in_units(jnp.int32(0))

    @property
    def is_positive(self) -> Array:
        return self.mantissa > 0

    def _in_units(self, exponent: Array) -> Array:
        return self.mantissa * _power_of_two(self.exponent - exponent, self.mantissa)

    def only(self, keep: Array) -> "ExtendedFloat":
        """Zero wherever ``keep`` is false."""
        return self.where(
            keep, ExtendedFloat(jnp.zeros((), self.mantissa.dtype), jnp.int32(_EXPONENT_OF_ZERO))
        )

    def where(self, keep: Array, other: "ExtendedFloat") -> "ExtendedFloat":
        return jax.tree.map(lambda own, others: jnp.where(keep, own, others), self, other)

    def sum(self, axis: int = -1) -> "ExtendedFloat":
        top = self.exponent.max(axis, keepdims=True)
        return ExtendedFloat(self._in_units(top).sum(axis), top.squeeze(axis)).normalized()

    def __getitem__(self, index: Any) -> "ExtendedFloat":
        return ExtendedFloat(self.mantissa[index], self.exponent[index])

    def __add__(self, other: "ExtendedFloat") -> "ExtendedFloat":
        top = jnp.maximum(self.exponent, other.exponent)
        return ExtendedFloat(self._in_units(top) + other._in_units(top), top)

    def __mul__(self, other: "ExtendedFloat") -> "ExtendedFloat":
        return ExtendedFloat(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def __truediv__(self, other: "ExtendedFloat") -> "ExtendedFloat":
        return ExtendedFloat(self.mantissa / other.mantissa, self.exponent - other.exponent)
