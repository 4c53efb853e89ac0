"""Every sampler under ``shard_map``, explicit sharding, JAX's debugging aids and ``jax.export``."""

import functools
import inspect
import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import NamedSharding, P
from jax.sharding import AxisType
from scipy import stats

import jaxsim as js
from tests.calls import BATCHED_LAWS, CALLS, DATA, ELEMENTWISE, use
from tests.checks import assert_law

QUICK = ("gamma", "Categorical", "permutation")
A = np.float32([2.1, 2.3, 2.6, 2.9])


def each(table):
    marks = {name: () if name in QUICK else pytest.mark.slow for name in table}
    return pytest.mark.parametrize("name", [pytest.param(x, marks=marks[x]) for x in table])


def line(kind=AxisType.Explicit):
    return jax.make_mesh((4,), ("x",), (kind,))


def spread(x, spec=P("x"), mesh=None):  # noqa: B008
    return jax.device_put(x, NamedSharding(mesh or line(), spec))


def on_each_device(function, mesh=None):
    """Like ``vmap``, with an element for each device."""

    def body(*rows):
        return [x[None] for x in jax.tree.leaves(function(*(x[0] for x in rows)))]

    return jax.shard_map(body, mesh=mesh or line(), in_specs=P("x"), out_specs=P("x"))


def assert_same(ours, theirs, rtol=1e-4):
    for x, y in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(x, y, rtol=rtol, atol=rtol)


def run_without_gathering(function, *args):
    compiled = jax.jit(function).lower(*args).compile()
    assert not re.search("all-gather|all-to-all", compiled.as_text())
    return compiled(*args)


def outcome(name, result):
    """The draws and estimates of a call, less the figures that rounding may move much."""
    if isinstance(result, js.mcmc.Chains):
        return jax.tree.leaves((jax.tree.map(lambda x: x[:, :20], result.samples), result.ok))
    for field in ("samples", "points", "params", "value", "bias"):
        if hasattr(result, field):
            return jax.tree.leaves((getattr(result, field), result.ok))
    return jax.tree.leaves(result[2] if name == "importance" else result)


@each(CALLS)
@pytest.mark.medium
def test_a_key_and_a_parameter_for_each_device(name, key):
    def call(key, a):
        return outcome(name, CALLS[name](key, a))

    keys = jax.random.split(key, 4)
    by_hand = run_without_gathering(on_each_device(call), spread(keys), spread(A))
    with jax.set_mesh(line()):
        mapped = jax.jit(jax.vmap(call))(spread(keys), spread(A))
    assert all(jax.typeof(x).sharding.spec[0] == "x" for x in mapped)

    last = keys[-1]
    with jax.debug_nans(True), jax.debug_key_reuse(True):
        alone = CALLS[name](last, jnp.asarray(A[-1]))
        with pytest.raises(jax.errors.KeyReuseError):
            jax.random.bits(last)
    assert not any(np.isnan(x).any() for x in jax.tree.leaves(alone))  # or jit would report it
    # Warm-up and the searches carry rounding far, so there only the last two agree closely.
    rtol = 0.05 if name in ("tune", "random_walk", "mala") else 1e-3
    for result in (by_hand, mapped):
        assert_same([np.asarray(x)[-1] for x in result], outcome(name, alone), rtol)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@each(ELEMENTWISE | BATCHED_LAWS)
@pytest.mark.medium
def test_a_sharded_parameter(name, kind, key):
    def draw(key, a):
        if name in BATCHED_LAWS:
            return use(BATCHED_LAWS[name](a), key, (101,))
        return [ELEMENTWISE[name](key, a, (101, 4))]

    a = spread(A, mesh=line(kind))
    draws = run_without_gathering(draw, key, a) if kind == AxisType.Explicit else draw(key, a)
    assert_same(draws, draw(key, A))
    assert all(x.sharding.shard_shape(x.shape)[:2] == (101, 1) for x in draws)


@pytest.mark.parametrize("size", [4000, pytest.param(2**22, marks=pytest.mark.slow)])
def test_out_sharding(key, size):
    with jax.set_mesh(line()):
        draw = functools.partial(js.random.gamma, a=2.0, shape=(size,), out_sharding=P("x"))
        draws = run_without_gathering(draw, key)
    assert draws.sharding.spec == P("x")
    assert_same(draws, js.random.gamma(key, 2.0, (size,)))


@pytest.mark.slow
def test_a_large_draw_with_a_short_last_part_is_the_same_when_sharded(key):
    shape = (2**22 + 8,)
    draws = js.random.normal(key, shape, out_sharding=NamedSharding(line(), P("x")))
    assert_same(draws, js.random.normal(key, shape))


@pytest.mark.medium
def test_vmap_over_sharded_keys_needs_no_mesh_in_force(key):
    draw, keys = jax.vmap(js.Gamma(2.0).sample), jax.random.split(key, 8)
    for draws in (draw(spread(keys)), run_without_gathering(draw, spread(keys))):
        assert jax.typeof(draws).sharding.spec == P("x")
        assert_same(draws, draw(keys))


@pytest.mark.slow
def test_a_result_varies_only_along_the_axes_that_its_inputs_do(key):
    mesh = jax.make_mesh((2, 2), ("x", "y"))

    def draw(key):
        return js.random.gamma(key, 2.0, (3,)), js.expectation(key, jnp.exp, js.Normal(), 9).value

    keys = jax.random.split(key)
    expected = jax.vmap(draw)(keys)
    assert_same(jax.jit(on_each_device(draw, mesh))(spread(keys, mesh=mesh)), expected)
    assert_same(on_each_device(draw, mesh)(spread(keys, mesh=mesh)), expected)


@pytest.mark.parametrize("name", ["gamma", "Truncated", "Mixture", "expectation", "from_density"])
@pytest.mark.slow
def test_a_gradient_in_a_parameter_that_the_devices_share(name, key):
    def total(mapped, keys, a):
        return mapped(lambda key: outcome(name, CALLS[name](key, a))[0].mean())(keys)

    def slope(mapped, keys):
        return jax.jit(jax.grad(lambda a: jax.tree.leaves(total(mapped, keys, a))[0].sum()))(A[0])

    keys = jax.random.split(key, 4)
    with jax.set_mesh(line()):
        by_hand = slope(on_each_device, spread(keys))
    assert_same(by_hand, slope(jax.vmap, keys), 1e-3)


@pytest.mark.slow
def test_a_law_may_be_made_on_one_side_of_shard_map_and_used_on_the_other(key):
    def make(a):
        return js.Transformed(js.Normal(), lambda x: a * jnp.exp(x), lambda y: jnp.log(y / a))

    expected, law = stats.lognorm(1, scale=A[1]).logpdf(A), make(A[1])
    assert_same(jax.jit(on_each_device(law.log_prob))(spread(A)), expected)
    inside = jax.shard_map(make, mesh=line(), in_specs=P(), out_specs=P())(spread(A[1], P()))
    assert_same(inside.log_prob(A), expected)
    assert_same(pickle.loads(pickle.dumps(inside)).log_prob(A), expected)


class Likelihood(eqx.Module):
    data: jax.Array

    def __call__(self, mean):
        return -0.5 * jnp.sum((self.data - mean) ** 2)


@pytest.mark.parametrize("in_force", [False, True])
@pytest.mark.slow
def test_a_target_over_sharded_data(key, in_force):
    target, law = Likelihood(spread(DATA)), stats.norm(DATA.mean(), 0.5)
    with jax.set_mesh(line() if in_force else None):
        exact = js.from_density(target)
        draws = exact.sample(key, 20_000)
        chains = js.mcmc.run(key, js.mcmc.mala(lambda x: target(x)), 0.0, 5000, thin=5)
        assert (chains.samples.mean() + target.data).shape == (4,)  # the types go together
    assert exact.certified
    assert_law(draws, law)
    assert_law(np.asarray(chains.samples)[:, ::4], law)


@pytest.mark.slow
def test_a_target_that_sums_over_the_devices(key):
    def draw(key, data):
        def target(x):
            return jax.lax.psum(Likelihood(data)(x), "x")

        chains = js.mcmc.run(key, js.mcmc.mala(target), 0.0, 5000, thin=20)
        return chains.samples, chains.expectation().value

    mapped = jax.shard_map(draw, mesh=line(), in_specs=(P(), P("x")), out_specs=P())
    samples, mean = jax.jit(mapped)(key, spread(DATA))
    assert_law(samples, stats.norm(DATA.mean(), 0.5))
    assert_same(mean, np.mean(samples), 1e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda key, a: js.random.gamma(key, a),
        lambda key, a: js.random.randint(key, (), 0, a),
        lambda key, a: js.Categorical(logits=a[None]).sample(key),
        lambda key, a: js.Gamma(a).mean,
        lambda key, a: js.expectation(key, lambda x: x * a, js.Normal(), 100).value,
    ],
)
def test_a_result_stays_on_the_device_of_a_parameter(key, call):
    device = jax.devices()[1]
    result = call(key, jax.device_put(A[0], device))
    assert result.devices() == {device} and result.committed


@pytest.mark.medium
def test_a_transfer_guard_lets_parameters_be_checked(key):
    a, bad = jax.device_put((A, -A))
    with jax.transfer_guard("disallow"):
        draws = js.random.gamma(key, a), js.Gamma(a).sample(key)
        estimate = js.expectation(key, jnp.square, js.Normal(), 1000)
        with pytest.raises(ValueError, match="must be positive"):
            js.Gamma(bad)
    assert_same(*draws)
    assert estimate.ok


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_reused_key_is_seen(wrap):
    def twice(key):
        return js.random.normal(key) + js.Normal().sample(key)

    def once(key):
        return js.expectation(key, lambda x: x, js.Gamma(2.0), 100).value

    with jax.debug_key_reuse(True):
        assert wrap(once)(jax.random.key(0)) > 0
        with pytest.raises(jax.errors.KeyReuseError):
            wrap(twice)(jax.random.key(0))


def test_a_users_function_is_traced_under_the_users_settings(key):
    def outer_sum(x):
        return (x + jnp.ones((2, 1)) + jnp.ones(3)).sum()

    with pytest.raises(ValueError, match="rank_promotion"):
        js.expectation(key, outer_sum, js.Normal(), 10)
    with pytest.raises(ValueError, match="promotion"):
        js.expectation(key, lambda k: k * jnp.float32(2), js.Poisson(), 10)
    with jax.numpy_rank_promotion("allow"):
        assert js.expectation(key, outer_sum, js.Normal(), 10).ok


def test_every_public_function_is_an_entry_point():
    entered = js.expectation.__code__
    for module in (js, js.random, js.mcmc, js.diagnostics, js.plot):
        for name, item in vars(module).items():
            if name in module.__all__ and inspect.isfunction(item):
                assert item.__code__ is entered, name


@each(ELEMENTWISE | BATCHED_LAWS)
def test_symbolic_shapes(name, key):
    def draw(key, a):
        if name in BATCHED_LAWS:
            return use(BATCHED_LAWS[name](a), key, ())
        return ELEMENTWISE[name](key, a, a.shape)

    example = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), np.float32)
    exported = jax.export.export(jax.jit(draw))(key, example)
    assert_same(exported.call(key, A), draw(key, A))


@pytest.mark.medium
def test_a_symbolic_population(key):
    def draw(key, x):
        logits = js.random.categorical(key, x), js.random.randint(key, x.shape, 0, x.size)
        return js.random.permutation(key, x), js.random.choice(key, x, x.shape), logits

    example = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), np.float32)
    assert_same(jax.export.export(jax.jit(draw))(key, example).call(key, A), draw(key, A))


def test_a_raw_key_of_one_word(key):
    try:
        typed = jax.random.key(3, impl="philox2x32")
    except ValueError:
        pytest.skip("this JAX has no philox2x32")
    assert js.random.normal(jax.random.key_data(typed)) == js.random.normal(typed)


@pytest.mark.parametrize("name", ["uniform", "gamma", "poisson"])
@pytest.mark.slow
def test_enough_draws_to_share_blocks_on_each_device(name, key):
    def draw(key, a):
        return ELEMENTWISE[name](key, a, (20_000,))

    keys = jax.random.split(key, 4)
    expected = jax.vmap(draw)(keys, A)
    assert_same(expected[3], draw(keys[3], A[3]))
    for mapped in (on_each_device(draw), jax.vmap(draw)):
        assert_same(run_without_gathering(mapped, spread(keys), spread(A)), expected)
