"""A function that is not recognised is still bounded, so only these tests would see it go."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim._numerics.special.textbook import CAREFUL
from jaxsim._tracing.recognition import _ELEMENTWISE, is_call_of, recognise
from jaxsim._tracing.traversal import steps

FUNCTIONS = _ELEMENTWISE | {name: jax.jit(f) for name, f in CAREFUL.items()}


def calls_of(name, function, *operands):
    found = steps(jax.make_jaxpr(function)(*operands))
    return [x for x in found if x.function == name and len(x.outputs) == 1]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.lenient
def test_each_function_is_recognised_however_it_is_mapped(name):
    function = FUNCTIONS[name]
    parameters = inspect.signature(function).parameters.values()
    count = sum(4 if x.kind == x.VAR_POSITIONAL else x.default is x.empty for x in parameters)
    count = getattr(function, "nin", count)
    x, rest = jnp.ones((3, 3)), [jnp.ones(3)] * (count - 1)
    for call, first in [
        (function, x),
        (jax.vmap(lambda x, *rest: function(x, *rest), (1, *[None] * len(rest))), x),
        (jax.vmap(lambda x, *rest: function(x, *rest), (0, *[None] * len(rest))), x[0]),
    ]:
        assert all(map(recognise, calls_of(name, call, first, *rest)))


def test_interpolation_is_known_with_its_ends_but_not_with_a_period():
    table = np.float32([0, 1])
    for options, is_known in [
        ({}, True),
        ({"left": 1.0, "right": 2.0}, True),
        ({"period": 3.0}, False),
    ]:
        (step,) = calls_of("_interp", lambda x, o=options: jnp.interp(x, table, table, **o), table)
        assert is_call_of(jnp.interp, step) == is_known
