"""Derived quantities, summaries and ArviZ's data, from each kind of result."""

import functools
import pickle
import subprocess
import sys

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_near

pytestmark = pytest.mark.slow
Y = np.array([0.5, 1.5, np.nan, 2.0, -0.4, 1.1])
THERE = Y[~np.isnan(Y)]
POSTERIOR = stats.norm(THERE.sum() / 6, 6**-0.5)
N = 4000


def model():
    return js.Joint(mu=js.Normal(), y=lambda mu: js.Normal(mu)).condition(y=Y)


METHODS = {
    "chains": lambda key, x: js.mcmc.run(key, js.mcmc.nuts(x), x.prior, N),
    "smc": lambda key, x: js.smc(key, x.prior, x.log_likelihood, N, check=False),
    "importance": lambda key, x: js.importance(key, x, x.prior, 4 * N),
    "sir": lambda key, x: js.sir(key, x, x.prior, N),
    "rejection": lambda key, x: js.rejection(key, x, x.prior, N),
}


@functools.cache
def fitted(method):
    return METHODS[method](jax.random.key(0), model())


@pytest.mark.parametrize("method", METHODS)
def test_a_derived_quantity_and_its_table(method, capsys):
    def derive(p):
        return {"line": p["mu"] * jnp.arange(3.0), "is_positive": p["mu"] > 0}

    derived = fitted(method).map(derive)
    assert type(derived) is type(fitted(method))
    assert_near(derived.expectation(lambda p: p["line"][2]), 2 * POSTERIOR.mean())
    table = derived.summary(0.9).to_pandas()
    assert list(table.index) == ["is_positive", "line[0]", "line[1]", "line[2]"]
    assert ("rhat" in capsys.readouterr().out) == (method == "chains")
    row, chance = table.loc["line[1]"], table.loc["is_positive"]
    assert abs(row["mean"] - POSTERIOR.mean()) < 5 * row["std_error"]
    assert abs(chance["mean"] - POSTERIOR.sf(0)) < 5 * chance["std_error"]
    # For a normal law, these three have 0.7, 2.1 and 2.1 times the error of the mean.
    expected = [POSTERIOR.std(), *POSTERIOR.interval(0.9)]
    np.testing.assert_allclose(row[["sd", "low", "high"]], expected, atol=11 * row["std_error"])
    assert 1000 < row["ess_bulk"] < 30_000 and table.loc["line[0]", "sd"] == 0


@pytest.mark.parametrize("method", METHODS)
def test_loo_agrees_with_leaving_each_out(key, method):
    result, target = fitted(method), model()
    data = result.to_arviz(
        target,
        predictions=target.predict(key, result.samples),
        dims={"y": ["day"]},
        coords={"day": list("abcdef")},
    )
    for group in (data.log_likelihood, data.observed_data, data.posterior_predictive):
        assert list(group["y_row"].values) == list("abdef")
    assert list(data.predictions["y"]["y_missing_row"].values) == ["c"]
    assert abs(data.predictions["y"].std() - (1 + 1 / 6) ** 0.5) < 0.06  # 5 standard errors
    np.testing.assert_allclose(data.observed_data["y"], THERE, rtol=1e-6)
    loo = arviz.loo(data, pointwise=True)
    exact = stats.norm.logpdf(THERE, (THERE.sum() - THERE) / 5, (1 + 1 / 5) ** 0.5)
    # With 4,000 draws, the worst of these terms has an error of about 0.01.
    np.testing.assert_allclose(loo.loo_i if "loo_i" in dir(loo) else loo.elpd_i, exact, atol=0.05)


def test_what_arviz_cannot_be_given():
    chains = fitted("chains")
    with pytest.raises(TypeError, match="keeps its likelihood apart"):
        chains.to_arviz(abs)
    with pytest.raises(ValueError, match="came out of map"):
        chains.map(lambda p: {"mu": 2 * p["mu"]}).to_arviz(model())
    with pytest.raises(ValueError, match="dims names 'z'"):
        chains.to_arviz(dims={"z": ["a"]})
    with pytest.raises(ValueError, match=r"predictions must start with the axes \(4, 4000\)"):
        chains.to_arviz(predictions={"y": np.zeros((10, 6))})
    with pytest.warns(js.SamplingWarning, match="returns one number"):
        chains.to_arviz(js.posterior(model().prior, lambda p: -(p["mu"] ** 2)))


def test_a_derived_quantity_keeps_the_doubts_of_its_source(key):
    with pytest.warns(js.SamplingWarning, match="not mixed"):
        chains = js.mcmc.run(key, js.mcmc.random_walk(js.Normal(), 1e-3), js.Normal(), 500)
    with pytest.warns(js.SamplingWarning, match="not mixed"):
        chains.map(lambda x: x < 100).summary()


def test_map_refuses_a_gradient_that_it_would_lose():
    with pytest.raises(TypeError, match="give that function to expectation"):
        jax.grad(lambda a: fitted("chains").map(lambda p: a * p["mu"]).expectation().value)(1.0)


def test_a_run_goes_on_in_another_process(key, tmp_path):
    target, path = model(), tmp_path / "run.pickle"
    first = js.mcmc.run(key, js.mcmc.nuts(target), target.prior, 1000)
    path.write_bytes(pickle.dumps(first))
    script = f"""
import pathlib, pickle, jax, jaxsim as js
from math import nan
target = js.Joint(mu=js.Normal(), y=lambda mu: js.Normal(mu)).condition(y={Y.tolist()})
path = pathlib.Path({str(path)!r})
state = pickle.loads(path.read_bytes()).state
later = js.mcmc.run(jax.random.key(0), js.mcmc.nuts(target), state, 20, warmup=0)
path.write_bytes(pickle.dumps(later))
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    later = pickle.loads(path.read_bytes()).samples["mu"]
    np.testing.assert_allclose(later, fitted("chains").samples["mu"][:, 1000:1020], atol=1e-3)
