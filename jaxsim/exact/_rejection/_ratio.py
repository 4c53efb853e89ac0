"""A target and a proposal, checked against each other."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._results.status import Fault, Status
from jaxsim._runtime.arguments import common_float
from jaxsim._spaces.layout import Layout
from jaxsim._tracing.staging import Staged, combine
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._components import has_discrete_draws
from jaxsim.distributions._pointwise import point_of
from jaxsim.targets._coverage import covers, draws_of, is_plain
from jaxsim.targets._target import Target, as_target

INVALID_PARAMETERS = Fault(
    "invalid_parameters",
    "the target or the proposal has an invalid parameter; construct it outside jit to see which",
    ValueError,
)
NOT_COVERED = Fault(
    "support_not_covered",
    "the proposal's support does not cover the target's, so no bound exists; use a wider "
    "proposal, or js.Truncated to restrict the target",
)


class Peaks(NamedTuple):
    """Local maxima of a ratio as flat rows, highest first, and what else the search met."""

    points: Array
    heights: Array  # less what rounding could have added
    height: Array  # of the highest, as computed
    margin: Array  # covers the rounding near the highest
    is_unbounded: Array
    runaway: Array  # where the ratio was still growing
    has_nan: Array
    nan_point: Array
    # Only the search on the line knows the rest.
    lost: Any = 0.0  # the share of the envelope in which the target underflows or overflows
    lost_at: Any = 0.0
    usable: Any = None  # beyond these two ends, a NaN or +inf is overflow and holds no mass
    certified: Any = False


class Ratio(eqx.Module):
    """The log target and log proposal as functions of one point."""

    log_target: Staged
    log_proposal: Staged
    proposal: Distribution
    target: Distribution | None  # a target that is a law has a support to be covered
    layout: Layout = eqx.field(static=True)

    def __init__(self, target: Target, proposal: Distribution) -> None:
        self.log_target, self.target, self.layout = target.log_density, target.law, target.layout
        self.log_proposal = as_target(proposal, self.point, "proposal").log_density
        self.proposal = proposal
        shapes = [jax.tree.map(jnp.shape, point_of(x)) for x in (target.law, proposal) if x]
        if shapes[0] != shapes[-1]:
            raise ValueError(
                f"the target has points of shape {shapes[0]}, but the proposal {shapes[-1]}"
            )

    @property
    def dtype(self) -> np.dtype:
        return common_float(self.log_target.output, self.log_proposal.output)

    @property
    def point(self) -> Any:
        return self.layout.point

    @property
    def width(self) -> int:
        return max(self.layout.size, self.log_target.width, self.log_proposal.width)

    @property
    def is_on_lattice(self) -> bool:
        return bool(self.layout.is_whole.all())

    @property
    def is_on_line(self) -> bool:
        """Whether a point is one number that ranges over an interval, or over its integers."""
        return self.layout.size == 1 and (
            self.is_on_lattice or not has_discrete_draws(self.proposal)
        )

    def __call__(self, point: Any) -> tuple[Array, Array]:
        return self.log_target(point), self.log_proposal(point)

    def within(self, ends: Array | None) -> "Ratio":
        """With NaN and +inf in the target read as no density, outside these ends of the line."""
        if ends is None:
            return self

        def log_target(function: Staged, ends: Array, point: Any) -> Array:
            x = jax.tree.leaves(point)[0].reshape(()).astype(ends.dtype)
            value = function(point)
            return jnp.where(((x < ends[0]) | (x >= ends[1])) & ~(value < jnp.inf), -jnp.inf, value)

        restricted = combine(log_target, (self.log_target, ends), self.point)
        return eqx.tree_at(lambda ratio: ratio.log_target, self, restricted)

    def target_draws(self) -> Any:
        """Draws that show where a compound target has its mass; None for any other target."""
        if self.target is None or is_plain(self.target):
            return None
        return draws_of(self.target)

    def status(self) -> Status:
        """Whether both are valid, and the proposal can reach all of the target."""
        return _status(self.proposal, self.target)


@jax.jit
def _status(proposal: Distribution, target: Distribution | None) -> Status:
    is_valid, is_covered = proposal._is_valid().all(), jnp.array(True)
    if target is not None:
        is_valid &= target._is_valid().all()
        is_covered = covers(*jax.lax.stop_gradient((proposal, target)))
    return Status.first({INVALID_PARAMETERS: ~is_valid, NOT_COVERED: ~is_covered})
