"""A target on the line, and its range."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsim._runtime.arguments import default_float, is_float, require
from jaxsim._runtime.host import namespace
from jaxsim._spaces.constraints import Range
from jaxsim._spaces.support import as_range, as_support
from jaxsim._tracing.indices import read_indices
from jaxsim.distributions._adapter import as_distribution, can_draw
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._model import Model
from jaxsim.targets._target import Target, as_target


def as_target_on_line(target: Any, support: Any) -> tuple[Target, Any, Any]:
    """The target and the two ends of its support, which ``as_support`` may have read already."""
    law = own_law(target)
    if getattr(law, "_is_discrete", False):
        raise TypeError(f"{type(target).__name__} is discrete and has no density; use from_pmf")
    if isinstance(target, Model) and not all(map(is_float, jax.tree.leaves(target.prior._point))):
        raise TypeError("the model has a discrete variable, and so no density; use from_pmf")
    dtype = target._dtype if isinstance(target, Distribution) else default_float()
    ends = as_range(as_support(support), dtype)
    problem = as_target(target, jax.ShapeDtypeStruct((), dtype))
    low, high = within_own_range(problem, *ends)
    return problem.between(low, high), low, high


def own_law(target: Any) -> Distribution | None:
    """A target that is a ``Distribution``, which must be one on the line."""
    if not (isinstance(target, Distribution) and can_draw(target)):
        return None
    law = as_distribution(target, "target")
    shape = law.batch_shape + law.event_shape
    require(
        shape == (),
        f"the target must be a law on the line, but its points have shape {shape}; use jax.vmap "
        "for a batch, and js.rejection or js.mcmc in several dimensions",
    )
    return law


def within_own_range(target: Target, low: Any, high: Any) -> tuple[Any, Any]:
    """Two ends, brought within the support that the target declares."""
    if not isinstance(target.support, Range) or any(map(np.ndim, target.support.ends)):
        return low, high
    start, end = as_range(target.support, low.dtype)
    xp = namespace(low, high, start, end)
    return xp.where(start > low, start, low), xp.where(end < high, end, high)


def report_on_line(target: Target, result: Any, draws: Callable[[], Any]) -> Any:
    """The checked result of a search, whose draws are needed only if the target has an index."""
    if read_indices(target.log_density.program, target.log_density.constants)[1]:
        target = target.seen_at(draws(), is_searched=True)
    return target.report(result)
