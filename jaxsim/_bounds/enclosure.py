"""``enclose``: bounds on a function over a box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsim._bounds import intervals
from jaxsim._bounds.interpreter import Interpreter, bound
from jaxsim._runtime.arguments import BOUND, as_parameter, broadcast_shapes, common_float, require
from jaxsim._tracing.entry import entry_point
from jaxsim._tracing.staging import Staged, stage


@entry_point
def enclose(f: Callable[[Any], Any], low: Any, high: Any) -> tuple[Any, Any]:
    """``(bottom, top)``: wherever ``f`` has a value in the box, that value lies between them.

    The program of ``f`` is run on intervals, widened for rounding. The bounds close in as the box
    shrinks, but may be loose on a wide one. A step that is not known gives (-inf, inf), as does a
    box in which ``f`` is NaN throughout.

    It knows arithmetic and the elementary functions; ``gammaln``, ``digamma``, ``erf``, ``ndtr``,
    ``i0e``, ``betaln``, ``gammainc`` and ``betainc``; comparisons, ``where``, ``abs``, ``clip``,
    rounding and ``argmax``; sums, products, maxima, ``logsumexp``, dot products, indexing,
    ``searchsorted`` and ``interp``; and ``cond``, ``switch``, ``scan``, ``jit`` and custom
    derivative rules.

    Args:
        f: A function of one point, in ``jax.numpy``. It may return an array or a pytree.
        low, high: Opposite corners of the box: numbers, arrays or pytrees. They may be infinite.

    >>> bottom, top = js.enclose(lambda x: jnp.exp(-((x - 1.234) * 1e7) ** 2), 0, 5)
    >>> print(f"{bottom:.3f} {top:.3f}")
    0.000 1.000
    """
    low, high = _as_box(low, high)
    return _enclose(stage("f", f, low), low, high)


def _as_box(low: Any, high: Any) -> tuple[Any, Any]:
    def is_leaf(x: Any) -> bool:  # a list of numbers is a vector
        return isinstance(x, list | tuple) and all(
            np.ndim(y) == 0 and not isinstance(y, dict) for y in x
        )

    (lows, structure), (highs, other) = (jax.tree.flatten(x, is_leaf) for x in (low, high))
    is_alike = structure == other  # type: ignore[operator]
    require(is_alike, f"low and high must have one structure, got {structure} and {other}")
    dtype, corners = common_float(low, high), []
    for pair in zip(lows, highs, strict=True):
        a, b = (
            as_parameter(name, x, BOUND, dtype)
            for name, x in zip(("low", "high"), pair, strict=True)
        )
        shape = broadcast_shapes("enclose", low=a.shape, high=b.shape)
        require(a <= b, "enclose: low must be at most high")
        corners.append([x if x.shape == shape else jnp.broadcast_to(x, shape) for x in (a, b)])
    low, high = (jax.tree.unflatten(structure, [pair[i] for pair in corners]) for i in (0, 1))
    return low, high


@jax.jit
def _enclose(function: Staged, low: Any, high: Any) -> tuple[Any, Any]:
    interpreter, leaves = Interpreter(is_outward=True), jax.tree.leaves((low, high))
    is_box = jnp.array(
        [(a <= b).all() for a, b in zip(leaves, leaves[len(leaves) // 2 :], strict=False)]
    ).all()
    results = [
        interpreter.interval(x)
        for x in bound(interpreter, *lax.stop_gradient((function, low, high)))
    ]
    results = [intervals.or_anything(x, is_box & (x.low <= x.high)) for x in results]
    bottom, top = (
        jax.tree.unflatten(function.program.out_tree, [x[i] for x in results]) for i in (0, 1)
    )
    return bottom, top
