"""Nearly every chain here has SIZE states, so that the tests share their compiled programs."""

import math
import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import linalg, special

import jaxsim as js
from tests.checks import assert_lowers_for_accelerators, assert_no_compilation

SIZE = 8
STATES = np.arange(SIZE)
CYCLE = np.roll(np.eye(SIZE), 1, axis=1)


def dense(seed=0, size=SIZE):
    return np.random.default_rng(seed).dirichlet(np.ones(size), size)


def birth_death(up, down):
    matrix = np.diag(up, 1) + np.diag(down, -1)
    return matrix + np.diag((1 - matrix.sum(axis=1)).round(15))


def ruin(p):
    return birth_death([0] + [p] * (SIZE - 2), [1 - p] * (SIZE - 2) + [0])


def exact_stationary(matrix):
    with mpmath.workdps(100):
        rates = mpmath.matrix((matrix - np.diag(np.diag(matrix))).T.astype(float).tolist())
        for i in range(SIZE):
            rates[i, i] = -sum(rates[:, i])
        rates[0, :] = 1
        return np.array(list(mpmath.lu_solve(rates, mpmath.eye(SIZE)[:, 0])), float)


def assert_close(found, expected, dtype=np.float32):
    np.testing.assert_allclose(found, expected, rtol=30 * np.finfo(dtype).eps, atol=1e-37)


def test_n_step_matrices_and_laws(dtype):
    matrix = 0.1 * dense() + 0.9 * CYCLE
    chain, law = js.MarkovChain(matrix), dense()[0]
    for k in (0, 1, 2, 13):
        power = np.linalg.matrix_power(matrix, k)
        assert_close(chain.n_step(k), power, dtype)
        assert_close(chain.distribution(k, 3), power[3], dtype)
        assert_close(chain.distribution(k, law), law @ power, dtype)
    assert_close(np.asarray(chain.n_step(5)) @ np.asarray(chain.n_step(6)), chain.n_step(11), dtype)
    assert_close(chain.n_step(10**18)[2], exact_stationary(matrix), dtype)
    assert js.MarkovChain(CYCLE).distribution(2**63 + 3, 0)[3] == 1


def test_many_steps_of_a_chain_that_rarely_moves():
    chain = js.MarkovChain(np.eye(SIZE) + 1e-10 * CYCLE)
    expected = linalg.expm(2 * (CYCLE - np.eye(SIZE)))
    np.testing.assert_allclose(chain.n_step(2e10), expected, rtol=1e-4)


def test_stationary_law_and_return_times_of_nearly_split_chains(dtype):
    blocks = linalg.block_diag(dense(1, 3), dense(2, 5))
    for coupling in (0.5, 1e-4, 1e-9, 1e-30):
        matrix = ((1 - coupling) * blocks + coupling * dense()).astype(dtype)
        chain, expected = js.MarkovChain(matrix), exact_stationary(matrix)
        assert chain.stationary().dtype == dtype
        assert_close(chain.stationary(), expected, dtype)
        assert_close(chain.mean_return_times(), 1 / expected, dtype)


def test_wells_joined_by_a_crossing_that_underflows():
    rare = 1e-30
    up, down = [rare] * 3 + [0.3] * 4, [0.3] * 4 + [rare] * 2 + [2 * rare]
    weights = np.cumprod([1, *np.divide(up, down)])
    for seed in range(10):
        order = np.random.default_rng(seed).permutation(SIZE)
        chain = js.MarkovChain(birth_death(up, down)[np.ix_(order, order)])
        assert_close(chain.stationary(), weights[order] / weights.sum())
        assert chain.is_reversible()


@pytest.mark.medium
def test_a_long_chain():
    up, down = np.random.default_rng(0).uniform(0.05, 0.5, (2, 299)).astype(np.float32)
    weights = np.cumprod([1, *(up.astype(float) / down)])
    matrix = birth_death(up.astype(float), down.astype(float))
    np.testing.assert_allclose(js.MarkovChain(matrix).stationary(), weights / weights.sum(), 1e-5)


def test_gamblers_ruin():
    p, goal = 0.4, SIZE - 1
    chain, odds = js.MarkovChain(ruin(p)), (1 - p) / p
    wins = (odds**STATES - 1) / (odds**goal - 1)
    assert_close(chain.hitting_probabilities(goal), wins)
    assert_close(chain.mean_hitting_times({0, goal}), (STATES - goal * wins) / (1 - 2 * p))
    assert chain.mean_hitting_times(np.eye(SIZE, dtype=bool)[goal]).tolist() == [np.inf] * goal + [
        0
    ]
    assert chain.mean_return_times().tolist() == [1] + [np.inf] * (SIZE - 2) + [1]
    assert chain.classes() == [[0], list(range(1, goal)), [goal]]
    assert chain.absorbing_states() == chain.recurrent_states() == [0, goal]
    assert (chain.period(0), chain.period(1)) == (1, 2)
    np.testing.assert_array_equal(chain.stationary_laws(), np.eye(SIZE)[[0, goal]])
    with pytest.raises(ValueError, match=r"not unique.* 2 closed classes"):
        chain.stationary()
    with pytest.raises(ValueError, match=r"use period\(state\)"):
        chain.period()


@pytest.mark.slow
def test_random_sparse_chains_against_brute_force():
    rng = np.random.default_rng(0)
    for _ in range(60):
        steps = np.eye(SIZE)[rng.integers(0, SIZE, SIZE)] + (rng.random((SIZE, SIZE)) < 0.08)
        matrix = steps / steps.sum(axis=1, keepdims=True)
        chain = js.MarkovChain(matrix)
        can_step = np.array([np.linalg.matrix_power(matrix, k) > 0 for k in range(4 * SIZE)])
        reaches = can_step.any(axis=0)
        classes = sorted({tuple(np.flatnonzero(row)) for row in reaches & reaches.T})
        is_recurrent = (reaches <= reaches.T).all(axis=1)
        periods = [math.gcd(*np.flatnonzero(can_step[:, i, i])) for i in STATES]
        assert chain.classes() == [list(states) for states in classes]
        assert chain.recurrent_states() == STATES[is_recurrent].tolist()
        assert chain.transient_states() == STATES[~is_recurrent].tolist()
        assert [chain.period(i) for i in STATES] == periods
        assert chain.is_irreducible() == reaches.all()
        assert chain.is_aperiodic() == (max(periods) == 1)
        assert chain.is_ergodic() == can_step[-1].all()

        limit = np.linalg.matrix_power((matrix + np.eye(SIZE)) / 2, 2**14)
        laws = limit[[states[0] for states in classes if is_recurrent[states[0]]]]
        assert_close(chain.stationary_laws(), laws)
        assert_close(1 / np.asarray(chain.mean_return_times()), laws.sum(axis=0))
        if len(laws) == 1:
            assert_close(chain.stationary(), laws[0])
        stopped = np.vstack([np.eye(SIZE)[0], matrix[1:]])
        hits = np.linalg.matrix_power(stopped, 2**14)[:, 0]
        assert_close(chain.hitting_probabilities(0), hits)
        sure = np.flatnonzero(hits > 1 - 1e-9)[1:]
        times = np.where(STATES == 0, 0, np.inf)
        times[sure] = np.linalg.inv(np.eye(len(sure)) - matrix[np.ix_(sure, sure)]).sum(axis=1)
        assert_close(chain.mean_hitting_times(0), times)


def test_cycles():
    chain = js.MarkovChain(CYCLE.astype(int).tolist())
    assert (chain.period(), chain.is_ergodic()) == (SIZE, False)
    assert chain.mean_return_times().tolist() == [SIZE] * SIZE
    assert js.MarkovChain((CYCLE + CYCLE.T) / 2).period() == 2


def test_detailed_balance():
    both_ways = js.MarkovChain((CYCLE + CYCLE.T) / 2)
    assert both_ways.is_reversible()
    assert both_ways.is_reversible([3] * SIZE)
    assert not both_ways.is_reversible(STATES)
    drifting = js.MarkovChain(np.eye(SIZE) + 1e-20 * (CYCLE + 1.01 * CYCLE.T))
    assert not drifting.is_reversible()
    assert drifting.is_reversible(rtol=0.02)
    assert not js.MarkovChain(linalg.block_diag(np.eye(5), dense(0, 3))).is_reversible()


def metropolis(log_weights, proposal):
    return js.MarkovChain.metropolis_hastings(lambda i: jnp.asarray(log_weights)[i], proposal)


def test_metropolis_hastings_balances_its_target(dtype):
    proposal = np.where(CYCLE, 0, dense())  # asymmetric, with steps that cannot be undone
    proposal /= proposal.sum(axis=1, keepdims=True)
    log_weights = np.array([0, 1, -np.inf, -2.5, -30, 0.25, -np.inf, 2])
    law = special.softmax(log_weights)
    for offset in (0, -10_000):
        chain = metropolis(log_weights + offset, proposal)
        matrix = np.asarray(chain.matrix, float)
        assert_close(matrix.sum(axis=1), 1, dtype)
        offered = law[:, None] * proposal
        off_diagonal = 1 - np.eye(SIZE)
        flows = law[:, None] * matrix
        assert_close(flows * off_diagonal, np.minimum(offered, offered.T) * off_diagonal, dtype)
        assert_close(chain.stationary(), law, dtype)
        assert chain.is_reversible(law)


def test_metropolis_hastings_edge_cases():
    walk = js.MarkovChain((CYCLE + CYCLE.T) / 2)
    assert metropolis(np.zeros(SIZE), walk).period() == 2
    assert metropolis(-200.0 * STATES, walk).stationary()[0] == 1
    with pytest.warns(js.SamplingWarning, match="too unlikely for float32"):
        metropolis(np.array([0.0, -100, -50, 0, 5, 0, -50, -100]), walk)
    chain = js.MarkovChain.metropolis_hastings(js.Exponential(2), walk)
    assert_close(chain.stationary(), special.softmax(-2.0 * STATES))
    with pytest.raises(js.SamplingError, match="nan at state 3"):
        metropolis(np.where(STATES == 3, np.nan, 0), walk)
    with pytest.raises(js.SamplingError, match="-inf at every state"):
        metropolis(np.full(SIZE, -np.inf), walk)


@pytest.mark.medium
def test_under_jit_and_vmap_one_bad_chain_leaves_the_others_intact(key):
    def answers(matrix, k):
        chain = js.MarkovChain(matrix)
        return chain, chain.stationary(), chain.distribution(k, k), chain.sample(key, 20, k)

    matrices = np.stack([dense(), dense().T, ruin(0.5), dense()])
    chains, *found = jax.jit(jax.vmap(answers))(matrices, np.array([3, 3, 3, -1]))
    laws, later, paths = map(np.asarray, found)
    for batched, single in zip((laws, later, paths), answers(dense(), 3)[1:], strict=True):
        assert_close(batched[0], single)
    assert np.isnan(laws).all(axis=1).tolist() == [False, True, True, False]
    assert np.isnan(later).all(axis=1).tolist() == [False, True, False, True]
    assert (paths == -1).all(axis=1).tolist() == [False, True, False, True]
    assert chains.status.name == ["ok", "transposed", "ok", "ok"]
    with pytest.raises(ValueError, match="columns sum to 1"):
        chains.check()
    with pytest.raises(ValueError, match=r"under jax\.vmap"):
        chains.stationary()


def test_a_constant_matrix_stays_concrete_inside_jit():
    assert jax.jit(lambda: js.MarkovChain(CYCLE).period())() == SIZE
    with pytest.raises(ValueError, match="row 0"):
        jax.jit(lambda: js.MarkovChain(2 * CYCLE))()


@pytest.mark.medium
def test_gradients():
    def answers(a):
        chain = js.MarkovChain([[1 - a, a], [0.3, 0.7]])
        return chain.stationary()[0] + chain.n_step(2)[0, 1]

    np.testing.assert_allclose(jax.jit(jax.grad(answers))(0.1), -0.3 / 0.4**2 + 1.5, rtol=1e-5)


def test_new_values_compile_nothing(key):
    def use(seed):
        chain = metropolis(dense(seed)[0], dense(seed))
        chain.stationary(), chain.n_step(seed), chain.sample(key, 20, seed)
        chain.hitting_probabilities(list(range(seed)))

    use(1)
    with assert_no_compilation():
        use(2)


def test_lowers_for_accelerators(key):
    def use():
        chain = metropolis(np.zeros(SIZE), dense())
        return chain.stationary(), chain.n_step(3), chain.sample(key, 20, 0)

    assert_lowers_for_accelerators(use)


def test_pickles():
    chain = js.MarkovChain(dense())
    assert repr(pickle.loads(pickle.dumps(chain))) == repr(chain)


def changed(row, column, value):
    matrix = CYCLE.copy()
    matrix[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda _: js.MarkovChain(changed(5, 0, 0.001)), ValueError, r"row 5 .* 1\.001, not 1;"),
        (lambda _: js.MarkovChain(changed(2, 4, -1e-9)), ValueError, "row 2 .* column 4"),
        (lambda _: js.MarkovChain(changed(2, 4, np.nan)), ValueError, "row 2 .* nan"),
        (lambda _: js.MarkovChain(dense().T), ValueError, "pass the transpose"),
        (lambda _: js.MarkovChain(dense()[1:]), ValueError, "square"),
        (lambda _: js.MarkovChain([[1], [0.5, 0.5]]), ValueError, "differ in length"),
        (lambda c: c.sample(0, 5, 0), TypeError, r"jax\.random\.key"),
        (lambda c: c.distribution(1, SIZE), ValueError, "among the states 0 to 7"),
        (lambda c: c.distribution(1, 0.5), ValueError, "among the states"),
        (lambda c: c.distribution(1, STATES), ValueError, "sum to 1"),
        (lambda c: c.distribution(1, [0.5, 0.5]), ValueError, "8 probabilities"),
        (lambda c: c.n_step(-1), ValueError, "k must be at least 0"),
        (lambda c: c.period(SIZE), ValueError, "among the states"),
        (lambda c: c.hitting_probabilities([]), ValueError, "among the states"),
        (lambda c: c.hitting_probabilities([True, False]), ValueError, "mask"),
        (lambda c: c.is_reversible([1, 1]), ValueError, "shape"),
        (lambda c: c.metropolis_hastings(STATES, c), TypeError, r"js\.Categorical"),
        (lambda c: jax.jit(js.MarkovChain.classes)(c), TypeError, r"outside jax\.jit"),
    ],
)
def test_mistakes(call, error, words):
    with pytest.raises(error, match=words):
        call(js.MarkovChain(CYCLE))
