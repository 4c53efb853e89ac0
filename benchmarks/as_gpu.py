"""Run on a CPU what a GPU would run: its branches, and its coarser arithmetic."""

import contextlib
import functools
import itertools
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import primitives
from jax.interpreters import mlir

from jaxsim._runtime import platform
from jaxsim._tracing.traversal import interpret, steps

_SAMPLERS = ("random_gamma", "random_poisson")


@contextlib.contextmanager
def gpu_branches():
    def choose(*operands, default=None, **ways):
        return ways.get("cuda", default)(*operands)

    jax.clear_caches()
    try:
        with (
            mock.patch.object(lax, "platform_dependent", choose),
            mock.patch.object(platform, "runs_now_on_cpu", lambda: False),
        ):
            yield
    finally:
        jax.clear_caches()


def use_gpu_arithmetic():
    """For the rest of this process: TF32 products by default, and a / b as a * (1 / b)."""
    from jax._src.interpreters import mlir as internal

    def replace(primitive, prepare):
        plain = internal._platform_specific_lowerings["cpu"].get(primitive)
        plain = (plain or internal._lowerings[primitive]).rule

        def rule(context, *operands, **params):
            if all(x.dtype == jnp.float32 for x in context.avals_in):
                return prepare(plain, context, *operands, **params)
            return plain(context, *operands, **params)

        mlir.register_lowering(primitive, rule, platform="cpu")

    def apply(function, context, avals, result, *operands):
        context = context.replace(primitive=None, avals_in=avals, avals_out=[result])
        return mlir.lower_fun(function, multiple_results=False)(context, *operands)[0]

    def dot(plain, context, *operands, **params):
        # A GPU keeps a product with a vector in float32, unless vmap has made that a matrix.
        is_coarse = min(x.ndim for x in context.avals_in) > 1
        if is_coarse and params["precision"] != (lax.Precision.HIGHEST,) * 2:
            operands = [
                apply(lambda x: lax.reduce_precision(x, 8, 10), context, [aval], aval, x)
                for x, aval in zip(operands, context.avals_in, strict=True)
            ]
        return plain(context, *operands, **params)

    def divide(plain, context, a, b):
        above, below = context.avals_in

        def lowered(function, *operands):
            return apply(function, context, [below] * len(operands), below, *operands)

        # The real instruction scales a divisor whose reciprocal would underflow.
        scale = lowered(lambda b: jnp.where(abs(b) > 2.0**126, 0.25, jnp.ones_like(b)), b)
        inner = context.replace(avals_in=[below, below], avals_out=[below])
        (inverse,) = plain(inner, lowered(jnp.ones_like, b), lowered(lax.mul, b, scale))
        avals = [above, below, below]
        times = lambda a, s, x: lax.mul(lax.mul(a, s), lax.optimization_barrier(x))  # noqa: E731
        return [apply(times, context, avals, context.avals_out[0], a, scale, inverse)]

    replace(primitives.dot_general_p, dot)
    replace(primitives.div_p, divide)
    jax.clear_caches()


def turns_in_run(function, *arguments):
    """The turns of every ``while_loop`` in one run of a GPU's branches, and how many loops ran."""
    turns = loops = 0

    def has_loop(step):
        inner = (x for program in step.programs for x in steps(program))
        return any(x.name in ("while", *_SAMPLERS) for x in (step, *inner))

    def run(program, operands):
        return interpret(program, operands, rule, jnp.asarray, lambda step, _: not has_loop(step))

    def rule(step, operands):
        nonlocal turns, loops
        params = step.params
        if step.name in _SAMPLERS:
            return run(jax.make_jaxpr(_expansion(step))(*operands), operands)
        if step.name == "cond" and has_loop(step):
            return run(params["branches"][int(operands[0])], operands[1:])
        if step.name != "while":
            assert not has_loop(step), f"a loop inside {step.name} would go uncounted"
            return step.evaluate(*operands)
        first, second = itertools.accumulate((params["cond_nconsts"], params["body_nconsts"]))
        state, body, loops = operands[second:], params["body_jaxpr"], loops + 1
        is_nested = any(map(has_loop, steps(body)))
        advance = functools.partial(run, body)
        advance = advance if is_nested else jax.jit(advance)
        # Under vmap the test has a flag for each lane, and a lane that is done keeps its state.
        while (flags := run(params["cond_jaxpr"], [*operands[:first], *state])[0]).any():
            new, turns = advance([*operands[first:second], *state]), turns + 1
            state = [_where(flags, *pair) for pair in zip(new, state, strict=True)]
        return state

    with gpu_branches():
        run(jax.make_jaxpr(function)(*arguments), jax.tree.leaves(arguments))
    return turns, loops


def _where(flags, new, old):
    return lax.select(lax.broadcast_in_dim(flags, new.shape, range(flags.ndim)), new, old)


def _expansion(step):
    """JAX turns these two samplers into their loops only as it compiles."""
    from jax._src.random import core

    if step.name == "random_poisson":
        return functools.partial(core._poisson_impl_local, dtype=step.params["dtype"])
    return functools.partial(
        core._gamma_impl_local, use_vmap=True, log_space=step.params["log_space"]
    )
