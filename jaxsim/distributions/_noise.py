"""A law as a map from independent standard normals to a draw, and back (Rosenblatt 1952).

Each side of the median goes through its own log tail, so both tails keep their digits.
"""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._numerics.covariance import apply
from jaxsim._numerics.special.normal import normal_isf_of_log, normal_log_sf
from jaxsim._spaces.layout import flatten, split_like
from jaxsim._tracing.staging import Staged
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._elliptical import MultivariateNormal
from jaxsim.distributions._joint import Joint
from jaxsim.distributions._pointwise import point_of
from jaxsim.distributions._scalar import ScalarDistribution, is_scalar
from jaxsim.distributions._transformed import Transformed

# Knots in each unit of noise. A chord is then off by 8e-6 x''/x' in the noise, which is within the
# rounding of a quantile in float32.
_KNOTS = 128


class NoiseMap(eqx.Module):
    """The noise is a vector, with an entry for each number of a draw."""

    dist: Any

    @abc.abstractmethod
    def draw(self, noise: Array) -> Any: ...

    @abc.abstractmethod
    def noise(self, draw: Any) -> Array:
        """The inverse of ``draw``. For a point mass, the median of the noise that gives it."""


def noise_map(dist: Distribution, tabulates: bool = True) -> NoiseMap | None:
    """None if the law has none. A table costs thousands of quantiles, and then none for a draw."""
    if isinstance(dist, Joint):
        return _Sequential.of(dist, tabulates)
    if isinstance(dist, Transformed):
        base = noise_map(dist.dist, tabulates)
        return base and _Composed(dist, base)
    if isinstance(dist, MultivariateNormal):
        return _Linear(dist)
    if not is_scalar(dist) or dist._rounded_methods() or not _has_tails(dist):
        return None
    return _Tabulated.of(dist) if tabulates and not dist._may_have_gaps else _Inverted(dist)


def _has_tails(dist: ScalarDistribution) -> bool:
    try:
        dist._require_tails()
    except TypeError:
        return False
    return True


def _reach(dtype: Any) -> int:
    """The noise beyond which a tail is too small for a float."""
    return int(math.sqrt(-2 * math.log(np.finfo(dtype).tiny)))


def _quantile(dist: ScalarDistribution, noise: Array) -> Array:
    log_tail = normal_log_sf(jnp.minimum(abs(noise), _reach(noise.dtype)))
    return dist._invert_log_tail(log_tail, noise > 0)


def _deviate(log_below: Array, log_above: Array) -> Array:
    size = normal_isf_of_log(jnp.minimum(jnp.minimum(log_below, log_above), -math.log(2)))
    size = jnp.where(size < np.inf, size, _reach(size.dtype))
    return jnp.where(log_above < log_below, size, -size)


def _log_tails(dist: ScalarDistribution, x: Array) -> Array:
    """The lower and the upper, along a first axis."""
    is_upper = np.array([False, True]).reshape(2, *[1] * x.ndim)
    return dist._log_tail_anywhere(jnp.stack([x, x]), is_upper)


class _Inverted(NoiseMap):
    def draw(self, noise: Array) -> Array:
        x = self._number(noise.reshape(self.dist.batch_shape).astype(self.dist._dtype))
        return x.astype(point_of(self.dist).dtype)

    def _number(self, noise: Array) -> Array:
        return _quantile(self.dist, noise)

    def noise(self, draw: Array) -> Array:
        below, above = _log_tails(self.dist, x := self.dist._as_number(draw))
        if self.dist._has_atoms:
            half = self.dist._log_atom(x) - math.log(2)
            below += jnp.log1p(-jnp.fmin(jnp.exp(half - below), 0.5))
            above = jnp.logaddexp(above, half)
        return _deviate(below, above).ravel()


class _Tabulated(_Inverted):
    knots: Array  # with the batch along a last axis
    # On the integers, the noise of the first and the last step between each two knots.
    steps: Array | None

    @classmethod
    def of(cls, dist: ScalarDistribution) -> "_Tabulated":
        end, most = _reach(dist._dtype) * _KNOTS, np.finfo(dist._dtype).max / 4
        noise = np.arange(-end, end + 1, dtype=dist._dtype) / _KNOTS
        noise = jnp.broadcast_to(noise, (*dist.batch_shape[::-1], len(noise))).T
        knots, steps = jnp.clip(_quantile(dist, noise), -most, most), None
        if dist._is_discrete:
            steps = _deviate(*_log_tails(dist, jnp.stack([knots[:-1], knots[1:] - 1])))
            steps = steps.reshape(2, 2 * end, -1)
        return cls(dist, knots.reshape(2 * end + 1, -1), steps)

    def _number(self, noise: Array) -> Array:
        end, columns, z = len(self.knots) // 2, np.arange(noise.size), noise.ravel()
        place = jnp.clip(z * _KNOTS, -end, end)
        cell = jnp.minimum(jnp.floor(place), end - 1)
        row = cell.astype(np.int32) + end
        low, high = (_entries(self.knots, row + i, columns) for i in (0, 1))
        if self.steps is None:
            return (low + (place - cell) * (high - low)).reshape(noise.shape)
        first, last = (_entries(x, row, columns) for x in self.steps)
        later = jnp.floor((high - low - 1) * (z - first) / (last - first))
        return jnp.where(z <= first, low, jnp.where(z > last, high, low + 1 + later)).reshape(
            noise.shape
        )


def _entries(table: Array, rows: Array, columns: Any) -> Array:
    return table.at[rows, columns].get(mode="clip", wrap_negative_indices=False)


class _Linear(NoiseMap):
    def draw(self, noise: Array) -> Array:
        noise = noise.reshape(self.dist.batch_shape + self.dist.event_shape)
        return self.dist.loc + apply(self.dist._matrix.root, noise.astype(self.dist._dtype))

    def noise(self, draw: Array) -> Array:
        return apply(self.dist._matrix.inverse_root, draw - self.dist.loc).ravel()


class _Composed(NoiseMap):
    base: NoiseMap

    def draw(self, noise: Array) -> Any:
        source = jax.tree.map(lambda x: x.astype(self.dist._dtype), self.base.draw(noise))
        return self.dist._forward.map(source, len(self.dist.batch_shape))

    def noise(self, draw: Any) -> Array:
        source = self.dist._inverse.map(draw, len(self.dist.batch_shape))
        return self.base.noise(jnp.round(source) if self.dist._is_discrete else source)


class _Sequential(NoiseMap):
    maps: tuple[NoiseMap | None, ...]  # None for a variable whose law depends on others

    @classmethod
    def of(cls, dist: Joint, tabulates: bool) -> "_Sequential | None":
        found: list[bool] = []

        def look(point: Any) -> None:
            found.extend(noise_map(law, False) is not None for _, law in dist._conditionals(point))

        jax.eval_shape(look, dist._point)
        own = (None if isinstance(x, Staged) else noise_map(x, tabulates) for x in dist._nodes)
        return cls(dist, tuple(own)) if all(found) else None

    def _in_turn(self, values: dict[str, Any]) -> Any:
        for own, (name, law) in zip(self.maps, self.dist._conditionals(values), strict=True):
            yield name, own or noise_map(law, False)

    def draw(self, noise: Array) -> dict[str, Any]:
        parts, values = split_like(noise, self.dist._point), dict[str, Any]()
        for name, own in self._in_turn(values):
            values[name] = own.draw(flatten(parts[name], n_axes=0))
        return values

    def noise(self, draw: dict[str, Any]) -> Array:
        return flatten({name: own.noise(draw[name]) for name, own in self._in_turn(draw)}, n_axes=0)
