"""The result of a run: its summary, its estimates and its export."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js

arviz = pytest.importorskip("arviz")


def run(scale=1.4, init=0.0):
    def target(p):
        return -0.5 * ((p["mu"] - 1) ** 2 + jnp.sum(p["z"] ** 2))

    start = {"mu": init, "z": [0.0, 0.0]}
    return js.mcmc.run(jax.random.key(0), js.mcmc.random_walk(target, scale), start, 5_000)


@pytest.mark.slow
def test_the_summary_agrees_with_arviz(capsys):
    result = run()
    summary = result.summary(0.9)
    z = np.asarray(result.samples["z"][..., 1], float)
    expected = {
        "mean": z.mean(),
        "sd": z.std(ddof=1),
        "low": np.quantile(z, 0.05),
        "high": np.quantile(z, 0.95),
        "std_error": arviz.mcse(z),
        "ess_bulk": arviz.ess(z),
        "ess_tail": arviz.ess(z, method="tail", prob=(0.05, 0.95)),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(summary, name)["z"][1], value, rtol=0.01, err_msg=name)
    np.testing.assert_allclose(summary.rhat["z"][1], arviz.rhat(z), atol=1e-3)
    header, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    assert header == ["mean", "std_error", "sd", "5%", "95%", "ess_bulk", "ess_tail", "rhat"]
    assert [row[0] for row in rows] == ["mu", "z[0]", "z[1]"]
    np.testing.assert_allclose(float(rows[2][1]), z.mean(), atol=1e-3)


def test_a_stuck_chain_has_no_effective_draws():
    with pytest.warns(js.SamplingWarning, match="stuck"):
        result = run(scale=1e6)
    with pytest.warns(js.SamplingWarning, match=r"stuck: its draws of mu, z\[0\], z\[1\]"):
        summary = result.summary()
    assert result.acceptance_rate == 0 and not summary.ess_bulk["mu"] > 0


def test_the_summary_warns_of_slow_mixing():
    result = run(scale=0.15)
    with pytest.warns(js.SamplingWarning, match=r"R-hat is over 1.01|ESS\) is under 400"):
        result.summary(show=False)


def test_an_expectation_allows_for_autocorrelation():
    result = run()
    estimate = result.expectation(lambda p: jnp.log(p["mu"] + 100))
    values = np.log(np.asarray(result.samples["mu"], float) + 100)
    np.testing.assert_allclose(estimate.value, values.mean(), rtol=1e-6)
    np.testing.assert_allclose(estimate.std_error, arviz.mcse(values), rtol=0.01)
    with pytest.raises(js.SamplingError, match="f is NaN"):
        result.expectation(lambda p: jnp.log(p["mu"] + 0.0))


def test_to_arviz(monkeypatch):
    result = run()
    posterior = result.to_arviz().posterior
    assert posterior["mu"].dims == ("chain", "draw")
    np.testing.assert_array_equal(posterior["z"], result.samples["z"])
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="`arviz` extra"):
        result.to_arviz()


def test_a_result_prints_and_pickles():
    result = run()
    restored = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(restored.samples["z"], result.samples["z"])
    assert repr(restored) == repr(result) and "'z': (4, 5000, 2)" in repr(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_a_long_summary_is_shortened_but_keeps_its_worst_row(key):
    scales = np.where(np.arange(30) == 27, 0.002, 0.4)
    target = js.Joint(z=js.Normal(np.zeros(30)), zeta=js.Normal())
    kernel = js.mcmc.random_walk(target, {"z": scales, "zeta": 0.4})
    chains = js.mcmc.run(key, kernel, target, 3000)

    def rows(**options):
        return [line.split()[0] for line in str(chains.summary(**options)).splitlines()[1:]]

    assert rows(max_rows=5) == ["z[0]", "z[1]", "z[2]", "z[27]", "zeta", "..."]
    assert len(rows()) == 21 and len(rows(max_rows=None)) == 31
    assert rows(variables=["zeta", "z[3]"]) == ["zeta", "z[3]"]
    assert len(rows(variables="z", max_rows=None)) == 30
    with pytest.raises(ValueError, match=r"'mu'.*zeta"):
        chains.summary(variables="mu")
