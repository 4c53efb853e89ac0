"""What every distribution promises, checked for each row of the table of families."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests.checks import assert_law, assert_lowers_for_accelerators, assert_no_compilation
from tests.distributions.families import FAMILIES, VectorLaw

pytestmark = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)


def as_arrays(parameters, dtype=np.float32):
    return [
        np.asarray(x, dtype if np.asarray(x).dtype.kind == "f" else np.int32) for x in parameters
    ]


def reference_for(family, parameters):
    """SciPy's law for the parameters as the dtype holds them."""
    return family.reference(*(x.astype(np.float64)[()] for x in parameters))


def widened(draws):
    return jax.tree.map(lambda x: np.asarray(x, np.float64), draws)


@pytest.mark.optimized
def test_law(family, key, dtype):
    for case, parameters in enumerate(family.grid):
        parameters = as_arrays(parameters, dtype)
        law = reference_for(family, parameters)
        draws = family.make(*parameters).sample(jax.random.fold_in(key, case), family.draws)
        for leaf in jax.tree.leaves(draws):
            assert leaf.dtype in (dtype, jnp.result_type(int))
        for view, view_law in law.views if isinstance(law, VectorLaw) else [(np.asarray, law)]:
            assert_law(view(jax.device_get(draws)), view_law)


@pytest.mark.slow
def test_log_prob_moments_and_support(family, key):
    describe = jax.jit(lambda dist: (dist.mean, dist.variance))
    for parameters in map(as_arrays, family.grid):
        dist, law = family.make(*parameters), reference_for(family, parameters)
        x = dist.sample(key, 7)
        log_prob = getattr(law, "log_prob", None) or getattr(law, "logpmf", None) or law.logpdf
        np.testing.assert_allclose(dist.log_prob(x), log_prob(widened(x)), rtol=2e-5, atol=2e-4)
        if law.mean is None:
            with pytest.raises(NotImplementedError, match="expectation"):
                describe(dist)
            continue
        (mean, variance), spread = describe(dist), np.nan_to_num(np.sqrt(law.var()), posinf=0)
        if np.isfinite(law.mean()).all():
            np.testing.assert_allclose(mean, law.mean(), rtol=1e-5, atol=1e-4 * np.max(spread))
        else:
            assert not np.isfinite(mean).any()
        if np.isfinite(law.var()).all():
            np.testing.assert_allclose(variance, law.var(), rtol=1e-3)
        else:
            assert not np.isfinite(variance).any()
        x, low, high = map(np.asarray, (x, *dist.support))
        assert np.all((x >= low) & (x <= high))


@pytest.mark.slow
def test_traced_draws_match_eager_ones_and_a_bad_element_spoils_only_itself(family, key):
    rows = [as_arrays(row) for row in (family.grid[0], *family.bad, family.grid[-1])]
    keys = jax.random.split(key, len(rows))

    def draw(key, *parameters):
        dist = family.make(*parameters)
        draws = dist.sample(key, 7)
        return draws, dist.log_prob(draws)

    draws, log_prob = jax.device_get(
        jax.jit(jax.vmap(draw))(keys, *map(np.stack, zip(*rows, strict=True)))
    )
    for i in (0, -1):
        eager = family.make(*rows[i]).sample(keys[i], 7)
        for traced_leaf, leaf in zip(jax.tree.leaves(draws), jax.tree.leaves(eager), strict=True):
            np.testing.assert_allclose(
                traced_leaf[i], leaf, rtol=1e-5, atol=1e-6 * np.abs(leaf).max()
            )
        assert np.isfinite(log_prob[i]).all()
    assert np.isnan(log_prob[1:-1]).all()
    for leaf in jax.tree.leaves(draws):
        assert np.all(np.isnan(leaf[1:-1]) if leaf.dtype.kind == "f" else leaf[1:-1] == -1)


def test_bad_parameters_raise(family):
    for parameters in family.bad:
        with pytest.raises(ValueError, match=r"^[A-Z]\w*[: ]"):
            family.make(*parameters)


def test_new_values_do_not_recompile(family, key):
    def use(parameters):
        dist = family.make(*as_arrays(parameters))
        return dist.log_prob(dist.sample(key, 7))

    use(family.grid[0])
    with assert_no_compilation():
        use(family.grid[-1])


@pytest.mark.slow
def test_shapes(family, key):
    dist = family.make(*family.grid[0])
    assert isinstance(dist, js.Distribution)
    for shape, leading in [((), ()), (0, (0,)), (5, (5,)), ((300, 2), (300, 2))]:
        draws = jax.eval_shape(lambda dist, shape=shape: dist.sample(key, shape), dist)
        assert {x.shape for x in jax.tree.leaves(draws)} == {leading + dist.event_shape}
        assert jax.eval_shape(type(dist).log_prob, dist, draws).shape == leading


@pytest.mark.slow
def test_lowers_for_accelerators(family, key):
    dist = family.make(*family.grid[0])
    assert_lowers_for_accelerators(lambda: dist.log_prob(dist.sample(key, 20_000)))
