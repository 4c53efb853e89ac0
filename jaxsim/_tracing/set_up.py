"""A set-up whose inputs are known is run at once, in NumPy, even inside a caller's ``jit``.

The caller's program then holds only its result, and none of the kernels of a search.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsim._runtime.host import is_eager, is_on_host, on_host
from jaxsim._runtime.platform import is_on_mesh, known_cpu, runs_now_on_cpu
from jaxsim._runtime.settings import is_sharded
from jaxsim._tracing.staging import Staged
from jaxsim._tracing.traversal import steps

T = TypeVar("T")


def host_or_jit(
    *static_argnames: str, is_small: Callable[[Any], bool] = lambda _: True
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like ``jax.jit``, but concrete arguments come as NumPy arrays, if the first is small.

    Static arguments go by name.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        compiled = jax.jit(function, static_argnames=static_argnames)

        @functools.wraps(function)
        def run(*args: Any, **static: Any) -> T:
            is_readable = all(map(is_on_host, jax.tree.leaves(args)))
            if not (is_readable and is_small(args[0]) and (is_eager(args) or may_run_early(args))):
                return compiled(*args, **static)
            with jax.core.eval_context(), known_cpu(runs_now_on_cpu()), np.errstate(all="ignore"):
                result = function(*on_host(args), **static)
            # Under jit this makes tracers, so a failure goes into the status like any other.
            return jax.device_put(result)

        return run

    return decorate


def may_run_early(args: Any) -> bool:
    """Whether a function of these would give, while it is traced, what it gives when it is run."""
    nodes = jax.tree.leaves(args, lambda x: isinstance(x, Staged))
    inside = (step for x in nodes if isinstance(x, Staged) for step in steps(x.program.jaxpr))
    if any(step.has_effects or "callback" in step.name for step in inside):
        return False
    # The certificate is judged by the platform of the run, and another may round more coarsely.
    return jax.default_backend() in ("cpu", "gpu") and not (is_sharded.value or is_on_mesh([]))
