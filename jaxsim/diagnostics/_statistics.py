"""The statistics of one coordinate, from a float array of shape (chains, draws).

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
"Rank-normalization, folding, and localization", with the conventions of Stan and ArviZ.
The array is NumPy's in a small eager call, which then compiles nothing.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._numerics.special.normal import normal_deviate
from jaxsim._runtime.host import map_rows, namespace

_TAIL = 0.05  # the paper's


class Standardized(NamedTuple):
    """Draws as ``mean + unit * deviations``, whose squares neither cancel nor overflow."""

    mean: Array
    unit: Array
    deviations: Array

    @property
    def sd(self) -> Array:
        return self.unit * self.deviations.std(ddof=1)


def standardize(x: Array) -> Standardized:
    pivot = x.ravel()[-1]  # differences from a draw are exact where an offset is large
    unit = abs(x - pivot).max()
    scaled = (x - pivot) / namespace(x).where(unit > 0, unit, 1)
    return Standardized(pivot + unit * scaled.mean(), unit, scaled - scaled.mean())


def _split(x: Array) -> Array:
    """Each chain as two, so that a drift shows as disagreement. An odd middle draw is dropped."""
    if x.shape[1] % 2:
        half = x.shape[1] // 2
        x = namespace(x).concatenate([x[:, :half], x[:, half + 1 :]], axis=1)
    return x.reshape(2 * len(x), -1)


def _ordinals(x: Array) -> Array:
    """Integers in the order of the floats. XLA's CPU backend sorts them five times as fast."""
    size = abs(x).view(f"int{8 * x.dtype.itemsize}")
    return namespace(x).where(x < 0, -size, size)


def ordered(x: Any) -> Any:
    """All the draws in ascending order."""
    return np.sort(x, axis=None) if namespace(x) is np else _ordered(x)


@jax.custom_jvp
def _ordered(x: Array) -> Array:
    ordinals = lax.sort(_ordinals(x).ravel(), is_stable=False)
    size = lax.bitcast_convert_type(abs(ordinals), x.dtype)
    return jnp.where(ordinals < 0, -size, size)


_ordered.defjvps(lambda dx, _, x: dx.ravel()[jnp.argsort(x.ravel())])


def _normal_scores(x: Array) -> Array:
    """The normal quantile of each draw's rank among all of them; ties share their mean rank."""
    xp, ordinals = namespace(x), _ordinals(x)
    ascending = xp.sort(ordinals.ravel(), stable=False)
    below, not_above = xp.searchsorted(ascending, xp.stack([ordinals, ordinals + 1]))
    above = x.size - not_above
    # Blom's (rank - 3/8) / (size + 1/4), counted from the nearer end.
    lead = (below - above).astype(x.dtype)
    tail = ((x.size - abs(below - above)).astype(x.dtype) + 0.25) / (2 * x.size + 0.5)
    return normal_deviate(tail, lead / (x.size + 0.25))


def _fold(x: Array) -> Array:
    """The distance from the median, less a constant: the median itself may not be a float."""
    ascending = ordered(x)
    low, high = ascending[(x.size - 1) // 2], ascending[x.size // 2]
    return namespace(x).maximum(x - high, low - x)


def _autocovariance(x: Array) -> Array:
    """At every lag, averaged over the chains."""
    xp, n = namespace(x), x.shape[1]
    padded = 1 << (2 * n - 1).bit_length()
    spectrum = xp.fft.rfft(x - x.mean(axis=1, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=0)
    return xp.fft.irfft(power, padded)[:n] / n


def autocorrelation(chain: Array) -> Array:
    covariance = _autocovariance(standardize(chain).deviations[None])
    return covariance / covariance[0]


def _effective_size(x: Array) -> Array:
    """The size of split chains over their autocorrelation time, by Geyer's (1992) monotone rule."""
    xp, n = namespace(x), x.shape[1]
    covariance = _autocovariance(x)
    within, total = covariance[0] * (n / (n - 1)), covariance[0] + x.mean(axis=1).var(ddof=1)
    correlation = xp.where(xp.arange(n) > 0, 1 - (within - covariance) / total, 1)

    # Sums over adjacent lags are positive and falling for a reversible chain; the rest is noise.
    n_pairs = max(1, (n - 1) // 2)
    even, odd = correlation[: 2 * n_pairs].reshape(n_pairs, 2).T
    pairs, index = even + odd, xp.arange(n_pairs)
    end = xp.where(pairs > 0, n_pairs - 1, index).min()
    kept = xp.where(index < end, _running_min(pairs), 0).sum()
    last = xp.where(pairs[end] >= 0, even[end], xp.maximum(even[end], 0))
    time = xp.maximum(2 * kept - 1 + last, 1 / math.log10(x.size))
    # With ties, every draw can be at or below a quantile, which is then known exactly.
    return xp.where(total > 0, x.size / time, x.size)


def _running_min(x: Any) -> Any:
    return np.minimum.accumulate(x) if namespace(x) is np else lax.cummin(x)


def _series(x: Array, kind: str) -> list[Array]:
    """The functions of the draws whose least effective size is the ESS of this kind."""
    if kind == "bulk":
        return [_normal_scores(_split(x))]
    if kind == "mean":
        return [_split(standardize(x).deviations)]
    cuts = [ordered(x)[int(p * (x.size - 1))] for p in (_TAIL, 1 - _TAIL)]
    return [_split(x > cut).astype(x.dtype) for cut in cuts]


def ess(x: Array, *kinds: str) -> list[Array]:
    """The effective sample size of each kind. They share one batch, to compile once."""
    xp, series = namespace(x), [_series(x, kind) for kind in kinds]
    sizes = iter(map_rows(_effective_size, xp.stack([s for group in series for s in group])))
    varies = _split(x).max() > _split(x).min()
    return [xp.where(varies, xp.stack([next(sizes) for _ in s]).min(), 0) for s in series]


def rhat(x: Array) -> Array:
    xp, halves = namespace(x), _split(x)
    scores = xp.stack([_normal_scores(halves), _normal_scores(_fold(halves))])
    n = halves.shape[1]
    between, within = scores.mean(axis=2).var(axis=1, ddof=1), scores.var(axis=2, ddof=1).mean(1)
    location, spread = xp.sqrt(between / within + (n - 1) / n)
    return xp.fmax(location, spread)  # two values in equal shares fold to a constant


def mcse(x: Array, ess_mean: Array) -> Array:
    return standardize(x).sd / namespace(x).sqrt(ess_mean)


class Position(NamedTuple):
    """A place among ordered draws: ``fraction`` of the way from ``index`` to the next."""

    index: Any
    fraction: Any

    @classmethod
    def at(cls, place: Any) -> "Position":
        """From a NumPy float, whose digits are then all used, or from a traced one."""
        return cls((place // 1).astype("int32"), place % 1)


def _interpolate(near: Array, far: Array, fraction: Array) -> Array:
    return near + (far - near) * fraction.astype(near.dtype)


def equal_tailed(x: Array, cut: Position) -> tuple[Array, Array]:
    """The quantiles at ``cut`` from each end."""
    ascending, low, high = ordered(x), cut.index, x.size - 1 - cut.index
    return (
        _interpolate(ascending[low], ascending[(low + 1) % x.size], cut.fraction),
        _interpolate(ascending[high], ascending[high - 1], cut.fraction),
    )


def shortest(x: Array, span: Position) -> tuple[Array, Array]:
    """The closest two draws that are ``span`` apart in order."""
    xp = namespace(x)
    ascending, steps = ordered(x), xp.minimum(span.index, x.size - 1)
    widths = xp.roll(ascending, -steps) - ascending
    start = xp.argmin(xp.where(xp.arange(x.size) < x.size - steps, widths, xp.inf))
    return ascending[start], ascending[start + steps]
