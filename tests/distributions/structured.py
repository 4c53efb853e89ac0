"""Independent references for laws of sorted vectors and of correlation matrices."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from tests.distributions.references import mp


@dataclass
class VectorLaw:
    """What SciPy says of a law on vectors. ``views`` pairs a statistic with its scalar law."""

    views: list
    log_prob: Callable
    mean: Callable | None = None
    var: Callable | None = None


def lkj_log_prob(x, concentration):
    """With the constant of Lewandowski, Kurowicka and Joe (2009), in mpmath."""
    d, c = len(x), mp.mpf(float(concentration))
    log_volume = sum(
        (d - k) * ((2 * c - 2 + d - k) * mp.ln2 + mp.log(mp.beta(*[c + (d - k - 1) / 2] * 2)))
        for k in range(1, d)
    )
    return (c - 1) * mp.log(mp.det(mp.matrix(x.tolist()))) - log_volume


def correlations(concentration, dim=4):
    def partial(x):
        precision = np.linalg.inv(np.float64(x))
        return -precision[:, 0, 2] / np.sqrt(precision[:, 0, 0] * precision[:, 2, 2])

    b = concentration - 1 + dim / 2
    entry = stats.beta(b, b, -1, 2)
    views = [(lambda x, at=at: x[:, *at], entry) for at in [(1, 0), (1, 2), (3, 2)]]
    views.append((partial, stats.beta(concentration, concentration, -1, 2)))
    return VectorLaw(
        views,
        lambda x: [float(lkj_log_prob(one, concentration)) for one in x],
        lambda: np.eye(dim),
        lambda: (1 - np.eye(dim)) * entry.var(),
    )


def order_statistics(law):
    """For a SciPy law with a vector of parameters, by a sum over every permutation."""

    def log_prob(x):
        orders = list(itertools.permutations(range(x.shape[-1])))
        return special.logsumexp(law.logpdf(x[..., orders]).sum(axis=-1), axis=-1)

    views = [
        (lambda x: law.cdf(np.float64(x[:, -1:])).prod(axis=1), stats.uniform()),
        (lambda x: law.sf(np.float64(x[:, :1])).prod(axis=1), stats.uniform()),
    ]
    return VectorLaw(views, log_prob)
