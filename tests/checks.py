"""Statistical and tracing checks that all the tests share.

Thresholds come from a false-alarm rate, p > 1e-5 or 5 standard errors, so nearly any seed passes.
"""

import contextlib

import jax
import numpy as np
from scipy import stats

FALSE_ALARM = 1e-5


def assert_count(hits, n, p):
    """``hits`` out of ``n`` is plausible for an event of probability ``p``."""
    p_value = 2 * min(stats.binom.cdf(hits, n, p), stats.binom.sf(hits - 1, n, p))
    assert p_value > FALSE_ALARM, f"{hits} hits, expected {n * p:.4g}"


def assert_mean(draws, expected):
    """The mean of independent draws along axis 0 is within 5 standard errors of ``expected``."""
    draws = np.asarray(draws, np.float64)
    error = np.abs(draws.mean(axis=0) - expected)
    limit = 5 * draws.std(axis=0) / np.sqrt(len(draws))
    assert np.all(error <= limit), f"mean {draws.mean(axis=0)}, expected {expected} ± {limit}"


def assert_law(draws, law):
    """Independent draws follow a frozen SciPy law, continuous or discrete.

    The chi-square test has 100 bins of equal mass, and finer ones down to 10 draws in each tail.
    Its edges are values that the draws' dtype holds, so it allows for rounding and nothing else.
    """
    draws = np.sort(np.asarray(draws).ravel())
    assert np.isfinite(draws).all(), "some draws are not finite"
    tails = np.geomspace(min(10 / draws.size, 0.005), 0.005, 8)
    edges = np.concatenate([law.ppf(tails), law.ppf(np.arange(1, 100) / 100), law.isf(tails)])
    if hasattr(law, "pmf"):
        assert (draws % 1 == 0).all(), "some draws are not whole"
        edges = cuts = np.unique(edges)
    else:
        edges, cuts = _float_edges(edges, draws.dtype, law.support())
    counts = np.diff([0, *np.searchsorted(draws, edges, side="right"), draws.size])
    assert_frequencies(counts, np.diff([0, *law.cdf(cuts), 1]))


def _float_edges(edges, dtype, support):
    """Edges as floats of ``dtype``, and the greatest real numbers that round to them."""
    info = np.finfo(dtype)
    edges = np.unique(edges[np.abs(edges) < info.max / 2].astype(dtype))
    above = np.nextafter(edges, dtype.type(np.inf))
    # A draw that would round to an end of the support is moved to the float beside it.
    clear = (np.abs(edges) > 2 * info.tiny) & (edges > support[0]) & (above < support[1])
    return edges[clear], (edges[clear].astype(np.float64) + above[clear]) / 2


def assert_frequencies(counts, probabilities):
    """Chi-square test of counts against probabilities, with sparse cells pooled."""
    counts, probabilities = np.asarray(counts), np.asarray(probabilities, np.float64)
    assert not counts[probabilities == 0].any(), "an impossible value was drawn"
    expected = probabilities / probabilities.sum() * counts.sum()
    sparse = expected < 8
    assert_count(counts[sparse].sum(), counts.sum(), min(1, expected[sparse].sum() / counts.sum()))
    statistic = ((counts - expected)[~sparse] ** 2 / expected[~sparse]).sum()
    p_value = stats.chi2.sf(statistic, max(1, (~sparse).sum() - 1))
    assert p_value > FALSE_ALARM, f"chi-square {statistic:.1f} on {(~sparse).sum()} cells"


def assert_independent(x, y):
    """Chi-square test of independence on a grid of deciles."""

    def deciles(values):
        values = np.asarray(values).ravel()
        return np.searchsorted(np.quantile(values, np.arange(1, 10) / 10), values)

    table = stats.contingency.crosstab(deciles(x), deciles(y)).count
    assert stats.chi2_contingency(table).pvalue > FALSE_ALARM, "the two are dependent"


@contextlib.contextmanager
def assert_no_compilation():
    """Nothing is compiled inside the block."""
    events = []

    def record(event, _duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
    assert not events, f"{len(events)} programs were compiled"


def assert_lowers_for_accelerators(function, *args):
    """``function`` lowers for CUDA and for TPU, which needs neither device."""
    for platform in ("cuda", "tpu"):
        leaves_of = jax.jit(lambda: jax.tree.leaves(function(*args)))
        assert leaves_of.trace().lower(lowering_platforms=(platform,)).as_text()


def assert_near(estimate, truth):
    gap = abs(np.float64(estimate.value) - truth)
    assert np.all(gap < 5 * np.float64(estimate.std_error)), estimate
