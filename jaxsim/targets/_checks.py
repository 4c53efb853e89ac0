"""Warnings for targets that run, but are probably not what their author meant."""

from typing import Any

import jax
import numpy as np

from jaxsim._numerics.floats import is_saturated
from jaxsim._numerics.weights import places_by_weight
from jaxsim._results.status import warn
from jaxsim._runtime.arguments import is_float
from jaxsim._runtime.host import is_eager, is_on_host, on_host
from jaxsim._tracing.evaluation import at_points, evaluate
from jaxsim._tracing.precision import may_underflow, room_at
from jaxsim._tracing.staging import Staged, point_in
from jaxsim.distributions._base import Distribution

_DRAWS = 4096  # enough to show a share of 0.1 %
# About as much mass lies past the edge of the floats as within a factor of e of it.
_MOST_AT_EDGE = 1e-3
# Rounding a log density to this spacing moves a density by up to a quarter.
_COARSEST = 0.5


def check_is_log(target: Any, log_density: Staged, point: Any, support: Any) -> None:
    """Warn of a density given in place of its log, on a bounded interval or box.

    Such a function is never negative, and falls to nothing at both ends. A log density that does
    so would be a strange one. On an unbounded support, the mistake gives an infinite mass.
    ``support`` is two ends, or a distribution that has them. A box is read along its diagonal.
    """
    is_real = getattr(point, "ndim", None) in (0, 1) and point.dtype.kind == "f"
    if hasattr(target, "log_prob") or not is_real or not is_eager((log_density, support)):
        return
    low, high = map(
        np.asarray, support._support() if isinstance(support, Distribution) else support
    )
    is_bounded = np.isfinite(low).all() and np.isfinite(high).all() and np.all(low < high)
    if not (low.shape == high.shape == point.shape and is_bounded):
        return
    fractions = np.clip(np.linspace(0, 1, 1001), 1e-6, 1 - 1e-6)
    x = (low + np.multiply.outer(fractions, high - low)).astype(point.dtype)
    values = at_points((log_density,), x)[0] if point.ndim else evaluate(on_host(log_density), x)
    if values.min() >= 0 and max(values[0], values[-1]) < 0.02 * values.max() < np.inf:
        warn(
            "the target is never negative and falls to 0 at both ends of the support, as a density "
            "does, but it is read as the log of one; return jnp.log of it, or if it is a log "
            "already, subtract 1 from it to quiet this warning"
        )


def rounding_doubts(spacing: Any) -> list[str]:
    """For a log density whose floats are so far apart; see ``spacing_at``."""
    if not (spacing := np.max(np.asarray(spacing))) > _COARSEST:
        return []
    return [
        f"the log density, or a term of it, is so large that it is rounded by about {spacing:.2g}, "
        "which distorts the law; enable x64, or write it with no large terms, as the log_prob of "
        "a js distribution is"
    ]


def last_float_doubts(share: Any) -> list[str]:
    """For a method that has weighed so many of its draws by the density at a last float."""
    if not (share := np.max(np.asarray(share))) > _MOST_AT_EDGE:
        return []
    return [
        f"{share:.1%} of the draws are the last float inside a bound of the support, so the mass "
        "nearer to it is missed or misjudged; sample the log or logit itself, or enable x64"
    ]


def saturation_doubts(draws: Any, n_axes: int, log_weights: Any = None) -> list[str]:
    """The same, from draws that run along the last of so many leading axes."""
    leaves = jax.tree.leaves(draws)
    if not all(x.size and is_on_host(x) for x in leaves):
        return []
    leaves = [np.asarray(x) for x in leaves if is_float(x)]
    if not leaves:
        return []
    stride = max(1, leaves[0].shape[n_axes - 1] // _DRAWS)
    some = [x[(*[slice(None)] * (n_axes - 1), slice(None, None, stride))] for x in leaves]
    flags = is_saturated(some, n_axes)
    if log_weights is None or not flags.any():
        return last_float_doubts(flags.mean(axis=-1))
    logs = np.asarray(log_weights)
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return last_float_doubts((weights * is_saturated(leaves, n_axes)).sum(-1) / weights.sum(-1))


def check_underflow(log_density: Staged, draws: Any, n_axes: int, log_weights: Any = None) -> None:
    """Warn if draws, with so many leading axes, crowd an edge that underflow or overflow made."""
    if not is_eager((log_density, draws)) or not may_underflow(
        log_density, point_in(draws, n_axes)
    ):
        return
    leaves = jax.tree.leaves(draws)
    if not all(x.size and is_on_host(x) for x in leaves):
        return
    shape = leaves[0].shape[:n_axes]
    places = np.linspace(0, np.prod(shape) - 1, _DRAWS).astype(int)
    if log_weights is not None:
        places = places_by_weight(np.float64(log_weights), (np.arange(_DRAWS) + 0.5) / _DRAWS)
    some = jax.tree.map(lambda x: np.asarray(x)[np.unravel_index(places, shape)], draws)
    if (share := (np.asarray(room_at(log_density, some)) < 1).mean()) > _MOST_AT_EDGE:
        warn(
            "the target takes the log of a product or power that is about to underflow or overflow "
            f"at {share:.1%} of the draws, so the mass beyond them is lost; write it in log space "
            "(with sums of logs, gammaln, logaddexp or softplus), or turn on x64"
        )
