"""Exact arithmetic modulo any number up to 2^32, in ``uint32`` operations.

JAX has no 64-bit integers without x64, so a product is kept as two words. It is reduced with a
reciprocal of the modulus (Möller and Granlund 2011, "Improved division by invariant integers").
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._runtime.arguments import as_count, is_traced

_ONES = np.uint32(2**32 - 1)


def multiply_add(a: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """The high and low words of a b + c, for unsigned words of any width."""
    low = a * b + c
    half = 4 * low.dtype.itemsize
    mask = low.dtype.type(2**half - 1)
    a1, a0, b1, b0 = a >> half, a & mask, b >> half, b & mask
    first = a1 * b0 + (a0 * b0 >> half)
    second = a0 * b1 + (first & mask)
    return a1 * b1 + (first >> half) + (second >> half) + (low < c), low


class Modulus(NamedTuple):
    """A modulus, shifted left until its top bit is set. For 2^32 the divisor is 0."""

    divisor: Array
    shift: Array
    reciprocal: Array  # floor((2^64 - 1) / divisor) - 2^32

    @classmethod
    def above(cls, largest: Array) -> "Modulus":
        """The modulus ``largest + 1``, which itself may not fit a word."""
        shift = lax.clz(largest + 1) % 32
        divisor = (largest + 1) << shift

        def next_digit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            quotient, rest = state
            fits = rest >= divisor - rest - 1  # 2 rest + 1 >= divisor, without overflow
            return 2 * quotient + fits, 2 * rest + 1 - divisor * fits

        reciprocal, _ = lax.fori_loop(0, 32, next_digit, (jnp.zeros_like(divisor), _ONES - divisor))
        return cls(divisor, shift, reciprocal)

    def affine(self, a: Array, x: Array, c: Array) -> Array:
        """(a x + c) mod m, for a and c below m and any word x."""
        high, low = multiply_add(a << self.shift, x, c << self.shift)
        carry, fraction = multiply_add(self.reciprocal, high, low)
        # The quotient is off by at most one. A divisor of 0 leaves the low word, as it should.
        rest = low - (high + carry + 1) * self.divisor
        rest = jnp.where(rest > fraction, rest + self.divisor, rest)
        return jnp.where(rest >= self.divisor, rest - self.divisor, rest) >> self.shift

    def iterate(self, a: Array, x: Array, c: Array, digits: Array) -> Array:
        """Apply x <- a x + c as often as ``digits`` say in binary, lowest first along axis 0."""

        def step(state: tuple[Array, Array, Array], digit: Array) -> tuple[Any, None]:
            a, x, c = state
            x = jnp.where(digit, self.affine(a, x, c), x)
            return (self.affine(a, a, jnp.zeros_like(a)), x, self.affine(a, c, c)), None

        return lax.scan(step, (a, x, c), digits)[0][1]


def as_binary(name: str, count: Any) -> tuple[Any, Any]:
    """The 64 binary digits of a number of steps, lowest first, and whether it is one.

    In this form a count beyond int32 needs no x64, and a new count compiles nothing.
    """
    if not is_traced(count):
        count = as_count(name, count, maximum=2**64 - 1)
        return np.array([count >> place & 1 for place in range(64)], bool), True
    check_one_integer(name, count)
    return count >> jnp.arange(64, dtype=count.dtype) & 1 == 1, count >= 0


def check_one_integer(name: str, value: Array) -> None:
    """Refuse a traced value that is not one integer."""
    if value.ndim or not jnp.issubdtype(value.dtype, jnp.integer):
        raise TypeError(f"{name} must be one integer, not {value.dtype} of shape {value.shape}")


def prime_factors(n: int) -> set[int]:
    """By trial division on the host, which takes under 2^16 steps up to 2^32."""
    primes, divisor = set(), 2
    while divisor * divisor <= n:
        if n % divisor:
            divisor += 1
        else:
            primes.add(divisor)
            n //= divisor
    return primes | {n} - {1}


def cycle_length(a: int, x: int, c: int, m: int) -> int:
    """The length of the cycle that x <- (a x + c) mod m falls into, on the host."""

    def after(steps: int, x: int) -> int:
        if a <= 1:
            return (a * x + c * (steps if a else 1)) % m
        geometric_sum = (pow(a, steps, m * (a - 1)) - 1) // (a - 1)
        return (pow(a, steps, m) * x + c * geometric_sum) % m

    # Modulo a prime power that shares a factor with a, x is constant within 32 steps. Modulo any
    # other, the map is invertible, and such maps form a group of order p^e p^(e - 1) (p - 1).
    x, primes, length = after(32, x), prime_factors(m), m * m
    for p in primes:
        length *= p - 1
    for q in primes.union(*(prime_factors(p - 1) for p in primes)):
        while length % q == 0 and after(length // q, x) == x:
            length //= q
    return length
