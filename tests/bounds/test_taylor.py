"""Bounds on derivatives hold the derivatives at points of the box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim._bounds.taylor import derivatives
from jaxsim._tracing.staging import stage

A = np.float32([[1, -2], [0.5, 3], [-1, 0]])
FUNCTIONS = {
    "quotient": lambda x: (x[0] - x[1]) / (x[0] * x[1] - 1),
    "logistic": lambda x: jax.nn.softplus(A @ x).sum(),
    "logsumexp": lambda x: jax.nn.logsumexp(-((A @ x) ** 2)),
    "log_softmax": lambda x: jax.nn.log_softmax(A @ x)[1],
    "norm": lambda x: jnp.sin(jnp.linalg.norm(x)),
    "guarded log": lambda x: jnp.where(x[0] > 0, jnp.log(x[0]), 0.0) * x[1],
    "kink": lambda x: abs(x[0] - x[1]) * x[0],
    "index": lambda x: jnp.tanh(x[np.array([0, 1, 1])] * A[:, 0]).prod(),
}


@pytest.mark.slow
@pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)
def test_bounds_hold_wherever_they_are_claimed(f):
    rng = np.random.default_rng(0)
    centre, radius = np.float32([2 * rng.normal(size=(300, 2)), 10 ** rng.uniform(-3, 0, (300, 2))])
    staged = stage("f", f, jax.ShapeDtypeStruct((2,), np.float32))
    over_box = jax.vmap(lambda c, r: derivatives(staged, c, c - r, c + r))
    found = jax.device_get(jax.jit(over_box)(centre, radius))
    points = centre + radius * np.float32(rng.uniform(-1, 1, (50, 300, 2)))
    for order, (low, high), holds in [
        (jax.grad, found.gradients, found.is_continuous),
        (jax.hessian, found.hessians, found.is_smooth),
    ]:
        values = np.asarray(jax.jit(jax.vmap(jax.vmap(order(f))))(points))
        slack = 1e-5 * (1 + abs(values))
        assert not ((values < low - slack) | (values > high + slack))[:, holds].any()
        assert np.isfinite(high - low)[holds].mean() > 0.4 and holds.mean() > 0.8
