"""Sets that a parameter may be confined to, each with a smooth map from unbounded coordinates."""

import abc
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._numerics.floats import inner_ends, nudge
from jaxsim._runtime.arguments import (
    Shape,
    common_float,
    default_float,
    is_float,
    is_traced,
    require,
)
from jaxsim._runtime.host import frozen, namespace
from jaxsim._spaces.layout import fit_to


class Constraint(eqx.Module):
    """A set of arrays. Leading axes are a batch."""

    @property
    def ends(self) -> tuple[Any, Any]:
        """The least and greatest value of each entry."""
        return -math.inf, math.inf

    @abc.abstractmethod
    def fit(self, leaf: Any) -> Self:
        """This constraint for arrays like ``leaf``, or an error if it cannot apply."""

    def free_shape(self, shape: Shape) -> Shape:
        """The shape of the coordinates."""
        return shape

    @abc.abstractmethod
    def contains(self, x: Array) -> Array: ...

    def includes(self, x: Array) -> Array:
        """With the edge too, if rounding can put a point there."""
        return self.contains(x)

    @abc.abstractmethod
    def is_last(self, x: Array) -> Array:
        """Whether floats can come no nearer to the edge."""

    @abc.abstractmethod
    def to_line(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def from_line(self, u: Array) -> tuple[Array, Array]:
        """The point, and terms that add up to the log Jacobian."""


class Range(Constraint):
    """An open interval, mapped to the line by a log, or by a logit if both ends are finite.

    Where it ``wraps``, it is the whole line wound round the circle from -pi to pi.
    """

    low: Any
    high: Any
    wraps: Any  # 1 or 0 for each entry; None if no entry does
    inner: Any = eqx.field(repr=False)  # the floats next to them, once the dtype is known
    # Whether each end is finite, where that is known and is the same for all coordinates.
    finite: tuple[bool | None, ...] = eqx.field(static=True, repr=False)
    may_span_zero: bool = eqx.field(static=True, repr=False)

    def __init__(self, low: Any, high: Any, wraps: Any = None) -> None:
        self.low, self.high, self.wraps, self.inner = low, high, wraps, None
        self.finite = tuple(map(_is_finite_throughout, (low, high)))
        spans_zero = is_traced((low, high)) or bool(np.any((low < 0) & (high > 0)))
        self.may_span_zero = spans_zero and self.finite != (False, False)

    @classmethod
    def circle(cls) -> "Range":
        return cls(*np.array([-math.inf, math.inf, 1], default_float()))

    @property
    def ends(self) -> tuple[Any, Any]:
        if self.wraps is None:
            return self.low, self.high
        xp, pairs = namespace(self.low, self.wraps), ((-1, self.low), (1, self.high))
        low, high = (xp.where(self.wraps > 0, sign * math.pi, end) for sign, end in pairs)
        return low, high

    def fit(self, leaf: Any) -> "Range":
        if self.wraps is not None:
            _require_floats("circular", leaf, True, "")
        fitted = jax.tree.map(lambda x: fit_to("support", x, leaf).astype(common_float(leaf)), self)
        inner = inner_ends(*frozen((fitted.low, fitted.high)))
        return eqx.tree_at(lambda x: x.inner, fitted, inner, is_leaf=lambda x: x is None)

    def contains(self, x: Array) -> Array:
        return (self.low < x) & (x < self.high) if is_float(x) else self.includes(x)

    def includes(self, x: Array) -> Array:
        return (self.low <= x) & (x <= self.high)

    def is_last(self, x: Array) -> Array:
        return (x <= self.inner[0]) | (x >= self.inner[1])

    def _finite_ends(self) -> tuple[Any, Any, Array, Array]:
        """Which ends are finite, and the ends with a harmless stand-in for an infinite one."""
        ends = zip((self.low, self.high), self.finite, strict=True)
        has_low, has_high = (jnp.isfinite(end) if known is None else known for end, known in ends)
        return has_low, has_high, _where(has_low, self.low, 0.0), _where(has_high, self.high, 1.0)

    def _centre(self) -> tuple[Array, Array, Array, Array]:
        """Whether 0 is inside and some end is finite; then its image, 1 / -low and 1 / high."""
        spans = (
            (self.low < 0) & (self.high > 0) & (jnp.isfinite(self.low) | jnp.isfinite(self.high))
        )
        a, b = (1 / jnp.where(spans, end, 1) for end in (-self.low, self.high))
        return spans, jnp.log(jnp.where(b > 0, b, 1)) - jnp.log(jnp.where(a > 0, a, 1)), a, b

    def to_line(self, x: Array) -> Array:
        if not self.may_span_zero:
            return self._log_odds(x)
        spans, shift, a, b = self._centre()
        u = self._log_odds(x) - shift
        is_near = spans & (abs(u) < 0.5)
        x = jnp.where(is_near, x, 0)
        return jnp.where(is_near, jnp.log1p(a * x) - jnp.log1p(-b * x), u)

    def from_line(self, u: Array) -> tuple[Array, Array]:
        x, log_slope = self._unwrapped(u)
        return wrap_where(self.wraps, x), log_slope

    def _unwrapped(self, u: Array) -> tuple[Array, Array]:
        """Near 0 the point is measured from 0, so that a distant bound costs it no digits."""
        if not self.may_span_zero:
            return self._from_log_odds(u)
        spans, shift, a, b = self._centre()
        x, log_slope = self._from_log_odds(u + shift)
        is_near = spans & (abs(u) < 0.5)
        u = jnp.where(is_near, u, 0)
        return jnp.where(is_near, jnp.expm1(u) / (a + b * jnp.exp(u)), x), log_slope

    def _log_odds(self, x: Array) -> Array:
        has_low, has_high, low, high = self._finite_ends()
        ratio = jnp.log(_where(has_low, x - low, 1.0)) - jnp.log(_where(has_high, high - x, 1.0))
        return _where(has_low | has_high, ratio, x)

    def _from_log_odds(self, u: Array) -> tuple[Array, Array]:
        """The point, and the log of the derivative."""
        has_low, has_high, low, high = self._finite_ends()
        has_both, has_any = has_low & has_high, has_low | has_high
        # Measured from the nearer end, the point keeps its digits there.
        from_low = _where(has_both, u < 0, has_low)
        exponent = _where(has_any, _where(from_low, u, -u), 0.0)
        odds = jnp.exp(exponent)
        width, total = _where(has_both, high - low, 1.0), _where(has_both, 1 + odds, 1.0)
        distance = width * (odds / total)
        x = _where(has_any, _where(from_low, low + distance, high - distance), u)
        log_slope = exponent + _where(has_both, jnp.log(width) - 2 * jnp.log(total), 0.0)
        return nudge(x, *self.inner), jnp.where(jnp.isfinite(x), log_slope, -jnp.inf)


def wrap(angle: Array) -> Array:
    """The same angle from -pi to pi."""
    turns = jnp.where(abs(angle) > math.pi, jnp.round(angle / math.tau), 0)
    return nudge(angle - math.tau * turns, -math.pi, math.pi)


def wrap_where(wraps: Any, x: Array) -> Array:
    return x if wraps is None else jnp.where(wraps > 0, wrap(x), x)


def _is_finite_throughout(end: Any) -> bool | None:
    answers = set() if is_traced(end) else set(np.isfinite(end).ravel().tolist())
    return answers.pop() if len(answers) == 1 else None


def _where(condition: Any, first: Any, second: Any) -> Any:
    """``jnp.where`` that leaves nothing to compile if the condition is known."""
    if isinstance(condition, bool):
        return first if condition else second
    return jnp.where(condition, first, second)


class Simplex(Constraint):
    """Positive shares that sum to 1, by isometric log ratios (Egozcue and others 2003)."""

    @property
    def ends(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def fit(self, leaf: Any) -> Self:
        _require_floats("simplex", leaf, leaf.ndim > 0 and leaf.shape[-1] > 1, "two or more shares")
        return self

    def free_shape(self, shape: Shape) -> Shape:
        return *shape[:-1], shape[-1] - 1

    def contains(self, x: Array) -> Array:
        # The slack is for a start that was written in float32, such as three thirds.
        return (x > 0).all(axis=-1) & (abs(x.sum(axis=-1) - 1) < 1e-4)

    def is_last(self, x: Array) -> Array:
        return x <= jnp.finfo(x.dtype).tiny

    def to_line(self, x: Array) -> Array:
        logs, k = jnp.log(x), np.arange(1, x.shape[-1], dtype=x.dtype)
        return (logs.cumsum(axis=-1)[..., :-1] - k * logs[..., 1:]) / np.sqrt(k * (k + 1))

    def from_line(self, u: Array) -> tuple[Array, Array]:
        k = np.arange(u.shape[-1] + 1, dtype=u.dtype)
        steps = u / np.sqrt(k[1:] * (k[1:] + 1))  # the weights of Helmert's contrasts
        steps = jnp.concatenate([jnp.zeros_like(u[..., :1]), steps], axis=-1)
        logs = jax.nn.log_softmax(-steps.cumsum(axis=-1) - (k * steps))
        # The constant is for a density in all the shares but one, as that of a Dirichlet is.
        constant = math.log(len(k)) / (2 * len(k))
        return nudge(jnp.exp(logs), jnp.finfo(u.dtype).tiny, 1), logs + constant


class Ordered(Constraint):
    """A rising vector, by its first entry and the logs of its gaps."""

    def fit(self, leaf: Any) -> Self:
        _require_floats("ordered", leaf, leaf.ndim > 0, "a vector")
        return self

    def contains(self, x: Array) -> Array:
        return jnp.diff(x) > 0

    def includes(self, x: Array) -> Array:
        return jnp.diff(x) >= 0

    def is_last(self, x: Array) -> Array:
        return jnp.diff(x) <= 0

    def to_line(self, x: Array) -> Array:
        # A gap that was rounded away is taken to be just too small to show.
        least = jnp.finfo(x.dtype).eps / 8 * abs(x[..., 1:]) + jnp.finfo(x.dtype).tiny
        return jnp.concatenate([x[..., :1], jnp.log(jnp.maximum(jnp.diff(x), least))], axis=-1)

    def from_line(self, u: Array) -> tuple[Array, Array]:
        x = jnp.concatenate([u[..., :1], jnp.exp(u[..., 1:])], axis=-1).cumsum(axis=-1)
        return x, jnp.where(jnp.isfinite(x[..., 1:]), u[..., 1:], -jnp.inf)


class PositiveDefinite(Constraint):
    """A symmetric matrix, by its Cholesky factor with logs on the diagonal."""

    def fit(self, leaf: Any) -> Self:
        is_square = leaf.ndim > 1 and leaf.shape[-1] == leaf.shape[-2]
        _require_floats("positive_definite", leaf, is_square, "a square matrix")
        return self

    def free_shape(self, shape: Shape) -> Shape:
        return *shape[:-2], shape[-1] * (shape[-1] + 1) // 2

    def contains(self, x: Array) -> Array:
        sizes = jnp.sqrt(x.diagonal(0, -2, -1))
        is_symmetric = abs(x - x.mT) <= 1e-4 * sizes[..., None] * sizes[..., None, :]
        return is_symmetric & jnp.isfinite(jnp.linalg.cholesky(x))

    def is_last(self, x: Array) -> Array:
        pivots = jnp.linalg.cholesky(x).diagonal(0, -2, -1) ** 2
        return ~(pivots > 4 * jnp.finfo(x.dtype).eps * x.diagonal(0, -2, -1))

    def to_line(self, x: Array) -> Array:
        factor, (rows, columns) = jnp.linalg.cholesky(x), np.tril_indices(x.shape[-1], -1)
        logs = jnp.log(factor.diagonal(0, -2, -1))
        return jnp.concatenate([logs, factor[..., rows, columns]], axis=-1)

    def from_line(self, u: Array) -> tuple[Array, Array]:
        size = math.isqrt(2 * u.shape[-1])
        places = np.diag(np.arange(size))
        places[np.tril_indices(size, -1)] = np.arange(size, u.shape[-1])
        entries = jnp.concatenate([jnp.exp(u[..., :size]), u[..., size:]], axis=-1)
        factor = jnp.tril(entries[..., places])
        x = jnp.matmul(factor, factor.mT, precision="highest")
        # Muirhead (1982), theorem 2.1.9, and one more power for each log.
        log_slopes = np.arange(size + 1, 1, -1, dtype=u.dtype) * u[..., :size] + math.log(2)
        return x / 2 + x.mT / 2, jnp.where(jnp.isfinite(x).all(axis=-1), log_slopes, -jnp.inf)


def _require_floats(name: str, leaf: Any, has_shape: bool, expected: str) -> None:
    require(has_shape, f"support {name!r} needs {expected}, but init has shape {leaf.shape} there")
    require(is_float(leaf), f"support {name!r} needs floats, but init has {leaf.dtype} there")
