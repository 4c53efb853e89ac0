"""Compiling the programs of one eager call side by side.

XLA leaves a core idle for much of each compilation, and tracing uses only one.
"""

import contextlib
import threading
import weakref
from typing import Any

import jax

from jaxsim._runtime import settings
from jaxsim._runtime.arguments import is_traced
from jaxsim._runtime.platform import known_cpu

_started: weakref.WeakSet[Any] = weakref.WeakSet()


def compile_ahead(function: Any, *args: Any, **static: Any) -> Any:
    """Begin to compile a jitted function in the background, and return the types of its results.

    The arguments may be such types. The call itself then finds the code in JAX's cache, or waits
    for it there. If it differs after all, or fails, nothing is lost but the other core's time.
    """
    traced = function.trace(*args, **static)
    if traced.jaxpr not in _started:
        _started.add(traced.jaxpr)
        lowered, context = traced.lower(), settings.in_force()

        def work() -> None:
            with settings.changed(context), contextlib.suppress(Exception):
                lowered.compile()

        threading.Thread(target=work, name="jaxsim compiler").start()
    return traced.out_info


def may_compile_ahead(tree: Any) -> bool:
    """Whether the call is eager, and its arrays have no place that their types would not show."""
    is_placed = (getattr(x, "committed", False) for x in jax.tree.leaves(tree))
    return known_cpu.value and not is_traced(tree) and not any(is_placed)
