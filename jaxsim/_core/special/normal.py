"""The standard normal's tail and its inverse, from the centre to beyond underflow.

For a tail probability p, write c = 1 - 2p and w = -log(4p(1 - p)). Then z / c is a smooth function
of w, which a few polynomials cover (Giles 2012, "Approximating the erfinv function"). Ours reach
p = 2^-65. They take one log where ``jax.scipy.special.ndtri`` takes two and a rational function,
and ``lax.erf_inv`` cannot see a p below the spacing of floats near 1.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from jaxsim._core.settings import under_our_settings

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


class _Piece(NamedTuple):
    """A Chebyshev fit (``mpmath.chebyfit``) on [start, end], in powers about the midpoint."""

    start: float
    end: float
    coefficients: tuple[float, ...]


# The first piece is in w, the others in sqrt(w).
# fmt: off
_FLOAT32_PIECES = (
    _Piece(0.0, 5.0, (
        -1.26316508e-08, 3.30020413e-08, 6.62037701e-07, -4.89881495e-06, -7.03206336e-06,
        0.000308792663, -0.00177162265, -0.00590772566, 0.348802028, 2.12331348,
    )),
    _Piece(2.2, 6.7, (
        -1.94050533e-07, 3.54874069e-07, 3.04044774e-06, -8.17056988e-06, -3.42973588e-06,
        1.5526205e-05, 2.68519683e-05, -9.61990236e-05, 0.000218630469, -0.000630452119,
        0.000558576346, 1.42863005, 6.07297676,
    )),
)
_FLOAT64_PIECES = (
    _Piece(0.0, 6.25, (
        4.5830481980980259e-21, -1.5747038487797289e-21, -4.9491880555903748e-19,
        1.6263770659029451e-18, 2.2025414916964945e-17, -1.8408716141787847e-16,
        -5.6967568971785296e-17, 9.3287292498480273e-15, -5.6586046712459645e-14,
        -1.1481150597157931e-13, 3.7200654046083533e-12, -1.8352087508984784e-11,
        -7.6569583861144298e-11, 1.4866469703719082e-09, -5.8161807091173207e-09,
        -4.1111728859602007e-08, 5.9888948691401756e-07, -1.9310650405148951e-06,
        -1.9632852864329775e-05, 0.00026408204954745659, -0.0010475115694853819,
        -0.008532899177268757, 0.33963495870113891, 2.3386207100265932,
    )),
    _Piece(2.5, 4.0, (
        -2.1358436696070519e-08, 9.8559965242238031e-10, 1.8532351617364632e-07,
        -3.8373993541487462e-07, -3.8189733148301894e-08, 2.1195003616055338e-06,
        -5.6371746124764643e-06, 4.137605900581969e-06, 1.7628408450800469e-05,
        -6.6919149100380155e-05, 9.6572523930467583e-05, 3.3985329591617427e-05,
        -0.00050209928571731904, 0.0013481547470721663, -0.0023875821596573117,
        0.0035234312034188703, -0.005305009947607792, 0.0075956202040081064, 1.4216508658102656,
        4.3612728551653301,
    )),
    _Piece(4.0, 6.7, (
        -5.7396380147932638e-13, 1.6735947966321819e-12, 2.4702284325998664e-12,
        -1.6688316931903245e-11, 4.0140678118772467e-11, -1.0748161807338549e-10,
        2.9062662185489472e-10, -6.2511964182852282e-10, 1.1885233352805745e-09,
        -2.4966278562120561e-09, 7.3050386140896608e-09, -3.082366830287128e-08,
        1.5364280480618666e-07, -7.8050924048250347e-07, 3.8185151834473194e-06,
        -1.7367676311457851e-05, 6.870702786674139e-05, -0.00018289832140701572,
        -0.00044712235623345462, 1.428548066577584, 7.3588410333253673,
    )),
)
# fmt: on
_LARGEST_FITTED_W = 6.7**2
_MANY = 1024


def horner(coefficients: tuple[float, ...], x: Array) -> Array:
    """A polynomial, highest power first. ``jnp.polyval`` is a loop, which XLA does not fuse."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _fitted_ratio(w: Array) -> Array:
    centre, *tails = _FLOAT64_PIECES if w.dtype == np.float64 else _FLOAT32_PIECES
    ratio, root = horner(centre.coefficients, w - centre.end / 2), jnp.sqrt(w)
    for piece in tails:
        fit = horner(piece.coefficients, root - (piece.start + piece.end) / 2)
        ratio = jnp.where(w > piece.start**2, fit, ratio)
    return ratio


def normal_deviate(p: Array, centre: Array) -> Array:
    """The z >= 0 with P(Z > z) = p, for 2^-65 <= p <= 1/2, given also ``centre = 1 - 2p``."""
    return centre * _fitted_ratio(-jnp.log(4 * p * (1 - p)))


def _mills_series(z: Array) -> Array:
    """z P(Z > z) / density(z), by its asymptotic series, to full precision for z > 9."""
    terms = 24 if z.dtype == np.float64 else 5
    signed_odd_products = [(-1.0) ** k * math.prod(range(1, 2 * k, 2)) for k in range(terms)]
    return horner(tuple(reversed(signed_odd_products)), 1 / (z * z))


@jax.custom_jvp
def normal_log_sf(z: Array) -> Array:
    """log P(Z > z), with relative accuracy for every z."""
    size = abs(z)
    tail = 0.5 * erfc(size * math.sqrt(0.5))
    far = -0.5 * z * z - LOG_SQRT_2PI + jnp.log(_mills_series(size) / size)
    return jnp.where(z < 0, jnp.log1p(-tail), jnp.where(z > 9, far, jnp.log(tail)))


def normal_hazard(z: Array) -> Array:
    """density(z) / P(Z > z). Far out, the two logs would cancel."""
    near, far = jnp.minimum(z, 9), jnp.maximum(z, 9)
    ratio = jnp.exp(-0.5 * near * near - LOG_SQRT_2PI - normal_log_sf(near))
    return jnp.where(z > 9, far / _mills_series(far), ratio)


normal_log_sf.defjvps(under_our_settings(lambda dz, _, z: -normal_hazard(z) * dz))


def _deviate_anywhere(w: Array, centre: Array) -> Array:
    def beyond_the_fit() -> Array:
        # Newton's method on z^2 / 2 + log(z / series(z)) = level, from its leading terms.
        level = jnp.maximum(w, _LARGEST_FITTED_W) + (math.log(4) - LOG_SQRT_2PI)
        z = math.sqrt(2) * jnp.sqrt(level - 0.5 * (jnp.log(level) + math.log(2)))
        for _ in range(3 if w.dtype == np.float64 else 1):
            series = _mills_series(z)
            z -= (0.5 * z * z - level + jnp.log(z / series)) * series / z
        return z

    is_beyond, fitted = w > _LARGEST_FITTED_W, centre * _fitted_ratio(w)
    if w.dtype == np.float64 and w.size > _MANY:  # its logs are not vectorised, and seldom needed
        return lax.cond(
            is_beyond.any(), lambda: jnp.where(is_beyond, beyond_the_fit(), fitted), lambda: fitted
        )
    return jnp.where(is_beyond, beyond_the_fit(), fitted)


@jax.custom_jvp
def normal_isf(p: Array) -> Array:
    """The z >= 0 with P(Z > z) = p, for 0 < p <= 1/2."""
    return _deviate_anywhere(-jnp.log(4 * p * (1 - p)), 1 - 2 * p)


@jax.custom_jvp
def normal_isf_of_log(log_p: Array) -> Array:
    """The z >= 0 with log P(Z > z) = log_p, for log_p <= log(1/2)."""
    p = jnp.exp(log_p)
    return _deviate_anywhere(-log_p - jnp.log(4 - 4 * p), 1 - 2 * p)


normal_isf.defjvps(under_our_settings(lambda dp, z, p: -dp / (p * normal_hazard(z))))
normal_isf_of_log.defjvps(under_our_settings(lambda dlog_p, z, _: -dlog_p / normal_hazard(z)))
