"""The filter's error bar, and its warning that the state is lost."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests.checks import assert_count
from tests.particles.state_spaces import HARD, JUMP, SLOW_WALK, Linear, Switching, Volatility, study

slow = pytest.mark.slow


@slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("model", "length"), [(Linear(0.9, 0.4, 1.0), 1000), (Switching(0.95, 1.0), 10)]
)
def test_the_error_bar_is_neither_short_nor_long(model, length):
    rng = np.random.default_rng(0)
    scores, _ = study(model, [model.simulate(rng, length) for _ in range(10)], 200, 20)
    assert_count((abs(scores) < 1.96).sum(), len(scores), 0.95)
    assert_count((abs(scores) < 0.674).sum(), len(scores), 0.5)


@pytest.mark.medium
@pytest.mark.optimized
def test_a_filter_that_lags_names_the_time(key):
    results = jax.jit(jax.vmap(lambda key: SLOW_WALK.filter(key, JUMP, 10_000)))(
        jax.random.split(key, 20)
    )
    assert results.ess.min() > 100
    for told in (results, results.log_normalizer):
        with pytest.warns(js.SamplingWarning, match="lost the state.*20 of 20") as caught:
            told.check()
        assert 45 <= int(re.search(r"time index (\d+)", str(caught[0].message))[1]) <= 65


@slow
@pytest.mark.optimized
@pytest.mark.parametrize("name", ["jumps", "a late jump", "a wrong first law", "a rare switch"])
def test_no_miss_is_silent(name):
    scores, warned = study(*HARD[name], repeats=8)
    assert (warned | (abs(scores) < 5)).all()


@slow
@pytest.mark.optimized
def test_a_sound_run_is_quiet():
    model = Volatility()
    assert not study(model, [model.simulate(np.random.default_rng(0), 200)], 1000, 200)[1].any()


@pytest.mark.medium
def test_without_the_check_there_is_no_error_bar_and_no_warning(key):
    assert np.isnan(SLOW_WALK.filter(key, JUMP, 1000, check=False).log_normalizer.std_error)


def test_the_error_bar_has_no_gradient(key):
    def error(data):
        return SLOW_WALK.filter(key, data, 10).log_normalizer.std_error

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(error), jnp.ones(3))
