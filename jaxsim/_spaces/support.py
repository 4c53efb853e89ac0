"""``support`` as callers write it, in the one grammar of all methods.

It becomes None, a ``Constraint``, or a dict or list of those.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim._results.caveats import warn
from jaxsim._runtime.arguments import (
    as_interval,
    check_option,
    default_float,
    is_traced,
    require,
)
from jaxsim._spaces.constraints import Constraint, Ordered, Range, Simplex, SumToZero
from jaxsim._spaces.matrices import Correlation, PositiveDefinite

_NAMED: dict[str, Callable[[], Constraint]] = {
    "circular": Range.circle,
    "correlation": Correlation,
    "ordered": Ordered,
    "positive_definite": PositiveDefinite,
    "positive_ordered": Ordered.positive,
    "simplex": Simplex,
    "sum_to_zero": SumToZero,
}


def as_support(support: Any, *, prefers_corners: bool = False, may_be_point: bool = False) -> Any:
    """``support`` with each name, and each pair (low, high), turned into a ``Constraint``.

    ``prefers_corners`` settles the one form that has two meanings; see ``_is_corners``.
    """
    read = functools.partial(as_support, prefers_corners=prefers_corners, may_be_point=may_be_point)
    if support is None or isinstance(support, Constraint):
        return support
    if isinstance(support, str):
        check_option("support", support, tuple(_NAMED))
        return _NAMED[support]()
    if isinstance(support, Mapping):
        return {name: read(entry) for name, entry in support.items()}
    if isinstance(support, list | tuple) and not _is_corners(support, prefers_corners):
        return [read(entry) for entry in support]
    require(not isinstance(support, range), "support must be a pair (low, high), both included")
    if _length(support) != 2:
        raise TypeError(
            f"support must be a pair (low, high), a list or dict of such, or a name: {support!r}"
        )
    pairs = zip(support, (-math.inf, math.inf), strict=True)
    ends = [default if end is None else end for end, default in pairs]
    return Range(*as_interval("support", ends, default_float(), may_be_point))


def _length(item: Any) -> int | None:
    rank = 1 if isinstance(item, list | tuple) else getattr(item, "ndim", 0)
    return len(item) if rank else None


def _is_array(item: Any) -> bool:
    """Whether this is a number, an array, or numbers in lists or in one tuple."""
    if isinstance(item, list | tuple):
        return all(_is_array(x) and not isinstance(x, tuple) for x in item)
    return item is not None and not isinstance(item, str | Mapping | Constraint)


def _is_corners(entries: Sequence[Any], prefers_corners: bool) -> bool:
    """Whether a sequence is ``(low, high)``, and not a support for each of several parts."""
    if not all(x is None or _is_array(x) for x in entries):
        return False
    if not all(x is None or _length(x) == 2 for x in entries):
        return True
    has_tuple = any(isinstance(x, tuple) for x in entries)
    if len(entries) != 2 or any(x is None for x in entries):
        return len(entries) == 2 and not has_tuple
    is_of_lists = isinstance(entries, list) and all(isinstance(x, list) for x in entries)
    if not (has_tuple or is_of_lists):
        return True
    if any(_length(x) for pair in entries for x in pair):  # each end is itself an array
        return not has_tuple

    # Two pairs of numbers: the ranges of two coordinates, or the corners of their box?
    (a, b), (c, d) = entries
    are_ranges, are_corners = (True, True)
    if not is_traced(entries):
        are_ranges, are_corners = a < b and c < d, a < c and b < d
    if isinstance(entries, tuple):
        is_corners, is_doubtful = prefers_corners, True
    elif is_of_lists:
        is_corners, is_doubtful = are_corners or not are_ranges, are_ranges and are_corners
    else:
        is_corners = is_doubtful = prefers_corners and are_corners and not are_ranges
    if is_doubtful:
        warn(
            "support holds two pairs, which could be two ranges or two corners, and here it is "
            f"read as {'corners' if is_corners else 'ranges'}; write [(low, high), (low, high)] "
            "for ranges, or ([low, low], [high, high]) for corners"
        )
    return is_corners


def stacked(support: Any) -> Any:
    """A list of ranges for the entries of one array, as the range of that array."""
    if not isinstance(support, list):
        return support
    entries = [as_support((None, None)) if x is None else stacked(x) for x in support]
    is_plain = all(isinstance(entry, Range) for entry in entries)
    require(is_plain, "a named support applies to a whole array; give that its own leaf of init")
    xp = jnp if is_traced(entries) else np
    shape = np.broadcast_shapes(*(end.shape for x in entries for end in x.ends))

    def stack(name: str) -> Any:
        parts = (getattr(x, name) for x in entries)
        return xp.stack([xp.broadcast_to(0.0 if x is None else x, shape) for x in parts])

    return Range(stack("low"), stack("high"), stack("wraps") if has_angles(entries) else None)


def by_coordinate(support: Any, point: Any) -> Any:
    """``support`` for points like this, with each list that stands for an array ``stacked``."""
    if isinstance(support, dict) and (isinstance(point, Mapping) or hasattr(point, "_fields")):
        parts = point if isinstance(point, Mapping) else point._asdict()
        return {name: by_coordinate(x, parts.get(name)) for name, x in support.items()}
    if isinstance(support, list) and isinstance(point, list | tuple) and len(point) == len(support):
        return list(map(by_coordinate, support, point))
    is_for_array = isinstance(support, list) and getattr(point, "shape", None) == (len(support),)
    return stacked(support) if is_for_array else support


def is_constraint(node: Any) -> bool:
    return isinstance(node, Constraint)


def has_angles(support: Any) -> bool:
    return any(
        getattr(x, "wraps", None) is not None for x in jax.tree.leaves(support, is_constraint)
    )


def as_range(support: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """The two ends of a support that was read for one number."""
    support = as_support((None, None)) if support is None else stacked(support)
    require(
        isinstance(support, Range),
        "here support must be a range (low, high) on the line; for any other, use js.mcmc",
    )
    low, high = (end.astype(dtype) for end in support.ends)
    require(
        low.shape == high.shape == (),
        f"the ends of support must be scalars, got shapes {low.shape} and {high.shape}; "
        "use jax.vmap for many laws, and from_density for a box",
    )
    return low, high
