"""The scalar families from their textbook formulas in mpmath, with digits to spare."""

import decimal
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import mpmath
import numpy as np

mp = mpmath.MPContext()
mp.dps = 90


def beta_tails(a, b, x, y):
    """I_x(a, b) and its complement, with y = 1 - x, by the continued fraction (DLMF 8.17.22).

    ``mpmath.betainc`` does not converge at large parameters.
    """
    if x * (b + 1) > y * (a + 1):
        return beta_tails(b, a, y, x)[::-1]
    with decimal.localcontext(prec=mp.dps):  # much faster than mpmath
        fraction = mp.mpf(str(lentz(*(decimal.Decimal(str(value)) for value in (a, b, x)))))
    lower = mp.exp(a * mp.log(x) + b * mp.log(y) - log_beta(a, b)) * fraction / a
    return lower, 1 - lower


def lentz(a, b, x):
    c, d = 1, 1 / (1 - (a + b) * x / (a + 1))
    fraction, m, change = d, 0, 0
    while abs(change - 1) * 10**28 > min(1, a, b):
        m, change = m + 1, 1
        for top in (m * (b - m) / (a + 2 * m - 1), -(a + m) * (a + b + m) / (a + 2 * m + 1)):
            term = top * x / (a + 2 * m)
            c, d = 1 + term / c, 1 / (1 + term * d)
            change *= c * d
        fraction *= change
    return fraction


def odds_tails(a, b, odds):
    return beta_tails(a, b, odds / (1 + odds), 1 / (1 + odds))


def gamma_tails(a, x):
    b = mp.mpf(10) ** 45 * (1 + x)  # b Beta(a, b) tends to Gamma(a)
    return odds_tails(a, b, x / b)


@functools.cache
def log_beta(a, b):
    with mp.extradps(40 + max(0, int(mp.log10(a + b)))):
        return mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)


def xlog(power, x):
    return power * mp.log(x) if power else mp.zero


class Law(NamedTuple):
    """Functions of a point in the support and of the parameters."""

    log_prob: Callable
    tails: Callable  # gives (cdf, sf)


def located(log_prob, outer_tail):
    def tails(x, *parameters):
        *shapes, loc, scale = parameters
        outer = outer_tail(abs(x - loc) / scale, *shapes) if x != loc else mp.mpf(0.5)
        return (outer, 1 - outer) if x < loc else (1 - outer, outer)

    return Law(lambda x, *p: log_prob((x - p[-2]) / p[-1], *p[:-2]) - mp.log(p[-1]), tails)


def from_log_sf(log_sf):
    return -mp.expm1(log_sf), mp.exp(log_sf)


def triangle_tails(x, low, mode, high):
    if x < mode or mode == high:
        return (below := (x - low) ** 2 / (mode - low) / (high - low)), 1 - below
    return (
        triangle_tails(-x, -high, -mode, -low)[::-1]
        if x > mode or mode == low
        else ((mode - low) / (high - low), (high - mode) / (high - low))
    )


def passage_tails(x, mean, shape):
    root = mp.sqrt(shape / x)
    z, mirror = root * (x / mean - 1), mp.exp(2 * shape / mean) * mp.ncdf(-root * (x / mean + 1))
    return mp.ncdf(z) + mirror, mp.ncdf(-z) - mirror


def reduced(x, shape, loc, scale):
    z = (x - loc) / scale
    return mp.log1p(shape * z) / shape if shape else z


def by_mean(function):
    return lambda k, n, mean: function(k, n, n / (n + mean))


def log_choose(n, k):
    return -log_beta(k + 1, n - k + 1) - mp.log1p(n)


NORMAL = located(lambda z: mp.log(mp.npdf(z)), lambda z: mp.ncdf(-z))
GAMMA = Law(
    lambda x, a, rate: xlog(a - 1, rate * x) - rate * x + mp.log(rate) - mp.loggamma(a),
    lambda x, a, rate: gamma_tails(a, rate * x),
)
LAWS = {
    "Normal": NORMAL,
    "Cauchy": located(lambda z: -mp.log(mp.pi * (1 + z * z)), lambda z: mp.acot(z) / mp.pi),
    "Laplace": located(lambda z: -abs(z) - mp.ln2, lambda z: mp.exp(-z) / 2),
    "Uniform": Law(
        lambda x, low, high: -mp.log(high - low),
        lambda x, low, high: ((x - low) / (high - low), (high - x) / (high - low)),
    ),
    "Exponential": Law(
        lambda x, rate: mp.log(rate) - rate * x, lambda x, rate: from_log_sf(-rate * x)
    ),
    "HalfNormal": Law(
        lambda x, scale: NORMAL.log_prob(x, 0, scale) + mp.ln2,
        lambda x, scale: (mp.erf(x / scale / mp.sqrt(2)), mp.erfc(x / scale / mp.sqrt(2))),
    ),
    "LogNormal": Law(
        lambda x, *p: NORMAL.log_prob(mp.log(x), *p) - mp.log(x),
        lambda x, *p: NORMAL.tails(mp.log(x), *p),
    ),
    "Gamma": GAMMA,
    "Chi2": Law(
        lambda x, df: GAMMA.log_prob(x, df / 2, 0.5), lambda x, df: GAMMA.tails(x, df / 2, 0.5)
    ),
    "Beta": Law(
        lambda x, a, b: xlog(a - 1, x) + xlog(b - 1, 1 - x) - log_beta(a, b),
        lambda x, a, b: beta_tails(a, b, x, 1 - x),
    ),
    "F": Law(
        lambda x, m, n: (
            xlog(m / 2 - 1, x * m / n)
            + mp.log(m / n)
            - (m + n) / 2 * mp.log1p(x * m / n)
            - log_beta(m / 2, n / 2)
        ),
        lambda x, m, n: odds_tails(m / 2, n / 2, x * m / n),
    ),
    "StudentT": located(
        lambda z, df: -(df + 1) / 2 * mp.log1p(z * z / df) - mp.log(df) / 2 - log_beta(df / 2, 0.5),
        lambda z, df: odds_tails(df / 2, mp.mpf(0.5), df / z**2)[0] / 2,
    ),
    "Logistic": located(lambda z: -2 * mp.log(2 * mp.cosh(z / 2)), lambda z: 1 / (1 + mp.exp(z))),
    "Gumbel": Law(
        lambda x, m, s: (m - x) / s - mp.exp((m - x) / s) - mp.log(s),
        lambda x, m, s: from_log_sf(-mp.exp((m - x) / s))[::-1],
    ),
    "Weibull": Law(
        lambda x, k, s: mp.log(k / s) + xlog(k - 1, x / s) - (x / s) ** k,
        lambda x, k, s: from_log_sf(-((x / s) ** k)),
    ),
    "Pareto": Law(
        lambda x, a, s: mp.log(a / x) + a * mp.log(s / x),
        lambda x, a, s: from_log_sf(a * mp.log(s / x)),
    ),
    "GeneralizedPareto": Law(
        lambda x, c, m, s: -(1 + c) * reduced(x, c, m, s) - mp.log(s),
        lambda *p: from_log_sf(-reduced(*p)),
    ),
    "GeneralizedExtremeValue": Law(
        lambda x, c, m, s: -(1 + c) * (h := reduced(x, c, m, s)) - mp.exp(-h) - mp.log(s),
        lambda *p: from_log_sf(-mp.exp(-reduced(*p)))[::-1],
    ),
    "InverseGamma": Law(
        lambda x, a, s: GAMMA.log_prob(1 / x, a, s) - 2 * mp.log(x),
        lambda x, a, s: gamma_tails(a, s / x)[::-1],
    ),
    "InverseGaussian": Law(
        lambda x, m, c: mp.log(c / (2 * mp.pi * x**3)) / 2 - c * (x / m - 1) ** 2 / (2 * x),
        passage_tails,
    ),
    "Triangular": Law(
        lambda x, a, m, b: mp.log(
            2 / (b - a) * ((x - a) / (m - a) if x < m else (b - x) / (b - m))
        ),
        triangle_tails,
    ),
    "Bernoulli": Law(
        lambda k, p: mp.log(p if k else 1 - p), lambda k, p: (mp.one, mp.zero) if k else (1 - p, p)
    ),
    "Binomial": Law(
        lambda k, n, p: xlog(k, p) + xlog(n - k, 1 - p) - log_beta(k + 1, n - k + 1) - mp.log1p(n),
        lambda k, n, p: beta_tails(n - k, k + 1, 1 - p, p) if k < n else (mp.one, mp.zero),
    ),
    "Poisson": Law(
        lambda k, rate: xlog(k, rate) - rate - mp.loggamma(k + 1),
        lambda k, rate: gamma_tails(k + 1, rate)[::-1],
    ),
    "Geometric": Law(
        lambda k, p: mp.log(p) + xlog(k - 1, 1 - p), lambda k, p: from_log_sf(k * mp.log1p(-p))
    ),
    "NegativeBinomial": Law(
        lambda k, n, p: xlog(n, p) + xlog(k, 1 - p) - log_beta(n, k + 1) - mp.log(n + k),
        lambda k, n, p: beta_tails(n, k + 1, p, 1 - p),
    ),
}
LAWS["NegativeBinomial by its mean"] = Law(*map(by_mean, LAWS["NegativeBinomial"]))


def exact(*values):
    """NumPy or Python numbers as mpmath numbers, unrounded."""
    return [mp.mpf(x.item() if hasattr(x, "item") else x) for x in values]


def log_prob(name, x, *parameters):
    return LAWS[name].log_prob(*exact(x, *parameters))


def log_tail(name, upper, x, *parameters):
    tails = LAWS[name].tails(*exact(x, *parameters))
    this, other = tails[::-1] if upper else tails
    return mp.log1p(-other) if other < 0.5 else mp.log(this)


def partial(function, arguments, position):
    """A partial derivative, by a central difference that is good to about 14 digits."""
    arguments = exact(*arguments)
    before, x, after = arguments[:position], arguments[position], arguments[position + 1 :]
    step = 1e-11 * (min(abs(x), abs(1 - x) or 1) or 1e-33)
    return (function(*before, x + step, *after) - function(*before, x - step, *after)) / (2 * step)


def table(dtype, parameter_rows, *columns):
    """Every parameter row with every combination of ``columns``, as one array for each column.

    One call on these arrays covers all the cases with one compilation.
    """
    rows = [(*row, *rest) for row, *rest in itertools.product(parameter_rows, *columns)]
    arrays = [np.array(column) for column in zip(*rows, strict=True)]
    return [x.astype(dtype) if x.dtype.kind == "f" else x for x in arrays]
