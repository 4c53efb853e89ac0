"""A target on the line and its support, as callers give them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim._runtime.arguments import as_interval, default_float, is_traced, require
from jaxsim._runtime.host import namespace
from jaxsim._tracing.staging import Staged
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._targets import as_log_density
from jaxsim.targets._checks import check_is_log


def as_density_on_line(target: Any, support: Any) -> tuple[Staged, Any, Any]:
    """The log density, and the two ends of its support."""
    if getattr(target, "_is_discrete", False):
        raise TypeError(f"{type(target).__name__} is discrete and has no density; use from_pmf")
    dtype = target._dtype if isinstance(target, Distribution) else default_float()
    low, high = as_support(support, dtype, within=target)
    point = jax.ShapeDtypeStruct((), dtype)
    log_density = as_log_density(target, point)
    check_is_log(target, log_density, point, (low, high))
    return log_density, low, high


def as_support(support: Any, dtype: np.dtype, within: Any = None) -> tuple[Any, Any]:
    """Two scalar ends, brought within the support of a target that is a distribution."""
    low, high = as_interval("support", support, dtype)
    require(
        low.shape == high.shape == (),
        f"the ends of support must be scalars, got shapes {low.shape} and {high.shape}; "
        "use jax.vmap for many laws, and from_density for a box",
    )
    if not isinstance(within, Distribution):
        return low, high
    shape = within.batch_shape + within.event_shape
    require(
        shape == (),
        f"the target must be a law on the line, but its points have shape {shape}; use jax.vmap "
        "for a batch, and js.rejection or js.mcmc in several dimensions",
    )
    start, end = ((jnp if is_traced(x) else np).asarray(x, dtype) for x in within._support())
    xp = namespace(low, high, start, end)
    return xp.where(start > low, start, low), xp.where(end < high, end, high)
