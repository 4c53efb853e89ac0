"""A value with its standard error."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._core.arguments import Domain, as_parameter, common_float, default_float, is_traced
from jaxsim._core.settings import under_our_settings
from jaxsim._core.special.normal import normal_isf
from jaxsim._core.status import Result, Status, spoil

LEVEL = Domain("strictly between 0 and 1, such as 0.95", lambda x: (x > 0) & (x < 1))


class Estimate(Result):
    """A Monte Carlo answer: ``value`` and ``std_error``, each an array or a pytree of arrays.

    >>> estimate = js.expectation(key, jnp.square, js.Normal(), 100_000)
    >>> low, high = estimate.interval(0.999)
    >>> bool(low < 1 < high)
    True
    """

    value: Any
    std_error: Any
    status: Status
    # Of Student's t, where the error was measured on few replicates. None stands for the normal.
    _degrees_of_freedom: int | None = eqx.field(default=None, static=True)

    @under_our_settings
    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of a confidence interval, from the normal approximation or Student's t.

        It is never narrower than the rounding of ``value``.
        """
        level = as_parameter("level", level, LEVEL, default_float())
        return _interval(self.value, self.std_error, level, self._degrees_of_freedom)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Estimate(traced)"
        return str(jax.tree.map(_Printed, self.value, self.std_error))


@functools.partial(jax.jit, static_argnames="degrees_of_freedom")
def _interval(value: Any, error: Any, level: Array, degrees_of_freedom: int | None) -> Any:
    width = normal_isf((1 - level) / 2)
    if degrees_of_freedom is not None:
        width = _widen_to_student(width, degrees_of_freedom)
    width = spoil(width, LEVEL.holds(level))

    def margin(x: Array, error: Array) -> Array:
        dtype = common_float(x, error)
        return jnp.maximum(width.astype(dtype) * error, jnp.finfo(dtype).eps * abs(x))

    margins = jax.tree.map(margin, value, error)
    return jax.tree.map(jnp.subtract, value, margins), jax.tree.map(jnp.add, value, margins)


def _widen_to_student(z: Array, degrees_of_freedom: int) -> Array:
    """The t quantile with the same tail as the normal quantile ``z``. JAX has none of its own."""
    from scipy import special

    grid = np.linspace(0.001, 8.5, 2048)
    log_ratio = np.log(-special.stdtrit(degrees_of_freedom, special.ndtr(-grid)) / grid)
    return z * jnp.exp(jnp.interp(z, grid.astype(z.dtype), log_ratio.astype(z.dtype)))


class _Printed:
    def __init__(self, value: Any, error: Any) -> None:
        with np.errstate(invalid="ignore"):
            self.texts = np.vectorize(with_error, otypes=[object])(value, error)

    def __repr__(self) -> str:
        return np.array2string(self.texts, separator=", ", formatter={"all": str})


def with_error(value: float, error: float) -> str:
    """``value ± error``, cut at the second digit of the error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g} ± {error:.2g}"
    exponent = math.floor(math.log10(max(abs(value), error)))
    if -4 < exponent < 7:
        decimals = max(0, 1 - math.floor(math.log10(error)))
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    scale = 10.0**exponent
    return f"({with_error(float(value) / scale, float(error) / scale)})e{exponent:+03d}"
