"""Pickles that commit deece3e wrote: format 1."""

import gzip
import pickle
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._tracing import staging
from tests.pickles.contents import bell, public_numbers

STORED = pickle.loads(gzip.decompress(Path(__file__).with_name("format_1.pickle.gz").read_bytes()))
WARNINGS = {
    "an event not seen": "never occurred",
    "one weight": "weights dominate",
    "unmixed": "have not mixed",
}


def opened(name):
    return pickle.loads(STORED["results"][name][0])


@pytest.mark.parametrize("name", STORED["laws"])
def test_a_law_opens_with_its_density(name):
    contents, x, log_prob = STORED["laws"][name]
    np.testing.assert_allclose(pickle.loads(contents).log_prob(x), log_prob, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["a long Categorical", "MultivariateNormal", "a grid", "Joint"])
def test_a_law_with_stored_tables_draws(name, key):
    law = pickle.loads(STORED["laws"][name][0])
    assert np.isfinite(law.log_prob(law.sample(key, 3))).all()


@pytest.mark.parametrize("name", STORED["results"])
def test_a_result_opens_whole(name):
    for result in (opened(name), pickle.loads(pickle.dumps(opened(name)))):
        found = public_numbers(result)
        for field, arrays in STORED["results"][name][1].items():
            for ours, theirs in zip(found[field], arrays, strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=1e-5, err_msg=field)
        assert "traced" not in repr(result)


@pytest.mark.parametrize("name", WARNINGS)
def test_a_result_keeps_its_warnings(name):
    with pytest.warns(js.SamplingWarning, match=WARNINGS[name]):
        opened(name).check()


def test_a_result_keeps_its_failure():
    with pytest.raises(js.SamplingError, match="unbounded"):
        opened("failed").check()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the (effective sample size|chains have not mixed)")
def test_results_go_on_working(key):
    more = js.mcmc.run(key, js.mcmc.nuts(bell), opened("nuts").state, 1000, warmup=0)
    for name, truth in {"weighted": 1, "nuts": 1, "smc": 0.5}.items():
        for result in (opened(name), more)[: 1 + (name == "nuts")]:
            estimate = result.expectation(jnp.square)
            assert (abs(estimate.value - truth) < 5 * estimate.std_error).all()


@pytest.mark.slow
def test_a_process_that_has_not_imported_jaxsim():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    contents = STORED["results"]["weighted mean"][0]
    assert "±" in subprocess.check_output([sys.executable, "-c", code], input=contents).decode()


@pytest.mark.parametrize("name", STORED["functions"])
def test_a_function_from_an_earlier_version_is_refused(name):
    with pytest.raises(pickle.UnpicklingError, match=r"holds a function.*earlier version"):
        pickle.loads(STORED["functions"][name])


def test_a_function_from_another_jax_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(staging, "VERSIONS", "JAX 0.1")
        contents = pickle.dumps(js.Joint(x=js.Normal(), y=lambda x: js.Normal(x)))
    with pytest.raises(pickle.UnpicklingError, match=r"ties it to JAX 0\.1,"):
        pickle.loads(contents)
