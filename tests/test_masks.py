"""NumPy's masked arrays."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim import plot

KEY = js.random.key(0)
CALLS = {
    "a parameter": lambda x: js.Normal(x).mean,
    "a keyword": lambda x: js.Normal(scale=x).variance,
    "a list": lambda x: js.Normal([x, x]).mean,
    "log_prob": lambda x: js.Normal().log_prob(x),
    "cdf": lambda x: js.Poisson(2.0).cdf(x),
    "a vector": lambda x: js.MultivariateNormal(np.zeros(8), np.eye(8)).log_prob(x),
    "Joint": lambda x: js.Joint(a=js.Normal()).log_prob({"a": x}),
    "choice": lambda x: js.random.choice(KEY, x),
    "gamma": lambda x: js.random.gamma(KEY, x),
    "samples": lambda x: js.WeightedSamples(x, np.zeros(8)).samples,
    "weights": lambda x: js.WeightedSamples(np.zeros(8), x).log_weights,
    "rhat": lambda x: js.diagnostics.rhat(x[:, None] * np.arange(9.0)),
    "MarkovChain": lambda x: js.MarkovChain([x / 36] * 8).stationary(),
    "from_cdf": lambda x: js.from_cdf(np.linspace(0, 1, 8), x).quantile(0.5),
    "plot": lambda x: plot.autocorrelation(x) and 0,
}


@pytest.mark.parametrize("name", CALLS)
def test_masked_entries_are_refused(name):
    x = np.arange(1.0, 9)
    with pytest.raises(ValueError, match=r"has masked entries, in rows 1, 4,.*filled"):
        CALLS[name](np.ma.array(x, mask=np.isin(x, [2, 5])))
    np.testing.assert_array_equal(CALLS[name](np.ma.array(x, mask=False)), CALLS[name](x))


def test_the_error_names_the_argument():
    with pytest.raises(ValueError, match=r"scale\[1\] is masked"):
        js.Normal(0, list(np.ma.masked_equal([1, 9, 1], 9)))


@pytest.mark.parametrize("form", [lambda x: x, list, lambda x: x * 1.0])
@pytest.mark.medium
def test_a_filter_skips_masked_observations(form):
    data = form(np.ma.masked_equal([1, -9, 1], -9))
    result = js.particle_filter(KEY, js.Normal(), js.Normal, js.Normal, data, 20_000)
    expected = stats.multivariate_normal([0, 0], [[2, 1], [1, 4]]).logpdf([1, 1])
    assert result.log_likelihood == pytest.approx(expected, abs=0.05)


@pytest.mark.medium
def test_a_filter_skips_masked_counts():
    def likelihood(data):
        return js.particle_filter(
            KEY, js.Normal(), js.Normal, lambda x: js.Poisson(jnp.exp(x)), data, 500
        ).log_likelihood

    assert likelihood(np.ma.masked_equal([1, -9, 1], -9)) == likelihood([1, np.nan, 1])
    with pytest.raises(ValueError, match="exactly; enable x64"):
        likelihood(np.ma.masked_equal([2**24 + 1, -9], -9))
