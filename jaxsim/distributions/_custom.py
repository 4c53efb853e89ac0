"""A user's own subclass of ``Distribution``, which writes public methods and no private hooks.

Wherever it enters the library, its methods are staged like any other function of the user's, and
``Custom`` supplies the hooks from them.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim._numerics.floats import nudge, safe_log
from jaxsim._runtime.arguments import (
    Shape,
    as_shape,
    default_float,
    is_traced,
    require,
    working_dtype,
)
from jaxsim._runtime.bits import example_key, split
from jaxsim._runtime.settings import under_our_settings
from jaxsim._tracing.entry import as_caller
from jaxsim._tracing.staging import Staged, stage
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._scalar import ScalarDistribution
from jaxsim.distributions._targets import as_foreign, broadcast_points, map_points

_TAILS, _INVERSES, _MOMENTS = ("cdf", "sf"), ("quantile", "isf"), ("mean", "variance")


class MissingMethod(NotImplementedError, TypeError, AttributeError):
    """As an ``AttributeError``, it lets ``hasattr`` tell whether a law can be drawn from."""

    @classmethod
    def of(cls, owner: str, *names: str) -> "MissingMethod":
        return cls(
            f"{owner} has no {' or '.join(names)}, which this needs; write it, or for a density on "
            "the line use js.from_density(law), which finds all the rest from log_prob"
        )


class _Supplied:
    """A member that the user did not write. A field of that name may still take its place."""

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, law: Any, _: type) -> Any:
        if law is None:
            raise AttributeError(self.name)
        return getattr(law._as_law(), self.name)


class UserLaw(Distribution):
    """The base that a user's class gets in place of ``Distribution``."""

    sample: ClassVar[Any] = _Supplied()
    mean: ClassVar[Any] = _Supplied()
    variance: ClassVar[Any] = _Supplied()
    cdf, sf, log_cdf, log_sf, quantile, isf = (_Supplied() for _ in range(6))
    _is_discrete = _Supplied()

    def _writes(self, name: str) -> bool:
        owners = type(self).__mro__[: type(self).__mro__.index(UserLaw)]
        return any(name in vars(owner) for owner in (self, *owners))

    def _read(self, name: str) -> Any:
        """A field, a property or a method with no arguments."""
        value = getattr(self, name)
        return value() if callable(value) else value

    @property
    def _can_draw(self) -> bool:
        return self._writes("sample") or self._writes("quantile")

    def _as_law(self) -> Distribution:
        if not self._writes("log_prob"):
            raise MissingMethod.of(self._name, "log_prob")
        if not self._can_draw:
            raise MissingMethod.of(self._name, "sample", "quantile")
        return _staged(self)

    @property
    def batch_shape(self) -> Shape:
        return self._as_law().batch_shape if self._can_draw else ()

    @property
    def event_shape(self) -> Shape:
        return self._as_law().event_shape if self._can_draw else ()

    def _support(self) -> tuple[ArrayLike, ArrayLike]:
        if not self._writes("support"):
            return -math.inf, math.inf
        with as_caller():
            ends = self._read("support")
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise TypeError(f"{self._name}.support must be a pair (low, high), not {ends!r}")
        low, high = ((jnp if is_traced(x) else np).asarray(x, default_float()) for x in ends)
        return low, high

    def _log_prob(self, x: Any) -> Array:
        raise MissingMethod.of(self._name, "log_prob")

    def _sample(self, key: Array, shape: Shape) -> Any:
        return self._as_law()._sample(key, shape)

    def _mean(self) -> Any:
        return self._as_law()._mean()

    def _variance(self) -> Any:
        return self._as_law()._variance()


def complete(cls: type) -> None:
    """Give a user's class the methods that follow from its own, and the library's conventions."""
    cls.__bases__ = tuple(UserLaw if base is Distribution else base for base in cls.__bases__)
    for name, wrap in (("sample", _with_any_shape), ("log_prob", _within_support)):
        if name in vars(cls):
            setattr(cls, name, functools.wraps(vars(cls)[name])(wrap(vars(cls)[name])))


def _with_any_shape(sample: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, key, shape=(): sample(self, key, as_shape(shape))


def _within_support(log_prob: Callable[..., Any]) -> Callable[..., Any]:
    @under_our_settings
    def masked(log_density: Any, x: Array, low: Any, high: Any) -> Array:
        is_outside = (x < low) | (x > high)
        is_outside = is_outside.any(axis=tuple(range(jnp.ndim(log_density), is_outside.ndim)))
        return jnp.where(is_outside, -jnp.inf, log_density)

    def method(self: UserLaw, x: Any) -> Any:
        x = jnp.asarray(x) if isinstance(x, int | float | list | np.ndarray) else x
        log_density = log_prob(self, x)
        return masked(log_density, x, *self._support()) if self._writes("support") else log_density

    return method


class Custom(ScalarDistribution):
    """Each method is staged for one draw of the whole batch."""

    methods: dict[str, Staged]
    ends: Any
    given_name: str = eqx.field(static=True)
    _is_opaque: ClassVar[bool] = True

    @property
    def _name(self) -> str:
        return self.given_name

    def __repr__(self) -> str:
        return self.given_name

    def _need(self, *names: str) -> None:
        if missing := [name for name in names if name not in self.methods]:
            raise MissingMethod.of(self.given_name, *missing)

    @property
    def _point(self) -> Any:
        return (self.methods.get("sample") or self.methods["quantile"]).output

    @property
    def batch_shape(self) -> Shape:
        return self.methods["log_prob"].output.shape

    @property
    def event_shape(self) -> Shape:
        return self._point.shape[len(self.batch_shape) :]

    @property
    def _is_scalar(self) -> bool:
        return not self.event_shape and ("cdf" in self.methods or "quantile" in self.methods)

    def _require_tails(self) -> None:
        if not self.event_shape:
            self._need("cdf", "quantile")

    @property
    def _is_discrete(self) -> bool:  # type: ignore[override]
        return not jnp.issubdtype(self._point.dtype, jnp.floating)

    @property
    def _dtype(self) -> np.dtype:
        return working_dtype(self._point.dtype)

    @property
    def _knows_support(self) -> bool:  # type: ignore[override]
        return self.ends is not None

    @property
    def _rounds_upper_tail(self) -> bool:  # type: ignore[override]
        return not {"sf", "isf"} <= self.methods.keys()

    def _leaf_ranks(self) -> list[int | None]:
        require(not self.batch_shape, f"Mixture: give the {self._name} components as a list")
        return [None] * len(jax.tree.leaves(self))

    def _call(self, name: str, x: Array) -> Array:
        self._need(name)
        return map_points(self.methods[name], *broadcast_points(x, self._point))

    def _sample(self, key: Array, shape: Shape) -> Array:
        if "sample" not in self.methods:
            return super()._sample(key, shape).astype(self._point.dtype)
        rows = shape[: len(shape) - len(self.batch_shape)]
        return map_points(self.methods["sample"], split(key, rows), rows)

    def _log_prob(self, x: Array) -> Array:
        return self._call("log_prob", x)

    def _log_prob_anywhere(self, x: Array) -> Array:
        if not self._is_discrete:
            return self._log_prob(x) if self.event_shape else super()._log_prob_anywhere(x)
        is_whole = (x % 1 == 0).all(axis=tuple(range(-len(self.event_shape), 0)))
        return jnp.where(is_whole, self._log_prob(x), -jnp.inf)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        x = jnp.floor(x) if self._is_discrete else x
        below = self._call("cdf", x)
        above = self._call("sf", x) if "sf" in self.methods else 1 - below
        return safe_log(nudge(jnp.where(upper, above, below).astype(x.dtype), 0, 1))

    def _invert_tail(self, p: Array, upper: Array) -> Array:
        u = jnp.where(upper, jnp.minimum(1 - p, 1 - jnp.finfo(p.dtype).epsneg), p)
        x = self._call("quantile", u)
        if "isf" in self.methods:
            x = jnp.where(upper, self._call("isf", jnp.where(upper, p, 0.25)), x)
        return x.astype(p.dtype)

    def _invert_log_tail(self, log_p: Array, upper: Array) -> Array:
        return self._invert_tail(jnp.maximum(jnp.exp(log_p), jnp.finfo(log_p.dtype).tiny), upper)

    def _support(self) -> tuple[ArrayLike, ArrayLike]:
        return super()._support() if self.ends is None else self.ends

    def _mean(self) -> Array:
        self._need("mean")
        return self.methods["mean"]()

    def _variance(self) -> Array:
        self._need("variance")
        return self.methods["variance"]()


def _staged(law: Any) -> Distribution:
    methods = {}

    def add(name: str, function: Callable[..., Any], *examples: Any) -> None:
        if law._writes(name):
            methods[name] = stage(f"{law._name}.{name}", function, *examples)

    def draw(shape: Shape) -> Staged:
        if law._writes("sample"):
            return stage(f"{law._name}.sample", lambda key: law.sample(key, shape), example_key())
        return stage(f"{law._name}.quantile", law.quantile, np.zeros(shape, default_float()))

    if not isinstance((first := draw(())).output, jax.ShapeDtypeStruct):
        return as_foreign(law, law._name)
    add("log_prob", law.log_prob, first.output)
    # As in jax.random, ``shape`` may be that of the whole result. With (), a batch would then share
    # one random number.
    if (batch := methods["log_prob"].output.shape) and law._writes("sample"):
        with contextlib.suppress(TypeError, ValueError):
            whole = draw(batch)
            first = whole if whole.output.shape in (batch, first.output.shape) else first
        add("log_prob", law.log_prob, first.output)
    if law._writes("sample"):
        methods["sample"] = first
    for name in _TAILS:
        add(name, lambda x, name=name: getattr(law, name)(x), first.output)
    for name in _INVERSES:
        add(name, lambda u, name=name: getattr(law, name)(u), np.zeros(batch, default_float()))
    for name in _MOMENTS:
        add(name, functools.partial(law._read, name))
    return Custom(methods, law._support() if law._writes("support") else None, law._name)
