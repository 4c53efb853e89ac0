"""Chains that move through the noise of a fitted proposal (Hoffman and others 2019)."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsim._results.caveats import Caveat
from jaxsim._runtime.arguments import is_traced, require
from jaxsim._runtime.host import readable
from jaxsim._spaces.space import Space, is_same
from jaxsim._tracing.gradients import held
from jaxsim.distributions._adapter import describe
from jaxsim.distributions._fitted import FittedProposal
from jaxsim.distributions._flow import Flow

_MANY_PARTS = (
    "the proposal given as transport has {count} separate parts, and nuts follows only the "
    "heaviest, so it may miss the others; use js.mcmc.independent or js.importance with it"
)


class Transported(Space):
    """Its coordinates are the noise of a flow. The log Jacobian lacks a constant."""

    flow: Flow

    def __init__(self, space: Space, flow: Flow) -> None:
        self.constraints, self.layout, self.flow = space.constraints, space.layout, flow

    def coordinates(self, position: Any) -> Array:
        return self.flow.inverse(super().coordinates(position)[:, None])[0][:, 0]

    def position(self, coordinates: Array) -> tuple[Any, Any]:
        free, log_jacobian = self.flow.forward(coordinates[:, None])
        position, further = super().position(free[:, 0])
        return position, log_jacobian[0] + further


def as_transport(transport: Any) -> FittedProposal | None:
    proposal = getattr(transport, "proposal", transport)
    if proposal is not None and not isinstance(proposal, FittedProposal):
        raise TypeError(
            "transport must be a proposal that was fitted with no family, as by "
            f"js.tune(key, target, init=start).proposal, not {describe(proposal)}"
        )
    return held(proposal)


def transported(space: Space, proposal: FittedProposal) -> tuple[Transported, Caveat]:
    """``space`` is where the chain would move without the proposal."""
    own = proposal._space
    shapes = [
        jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", x.layout.point) for x in (own, space)
    ]
    require(
        own.layout == space.layout,
        f"transport was fitted to points like {shapes[0]}, but the chain moves {shapes[1]}",
    )
    require(
        all(map(_agrees, space.constraints, own.constraints)),
        "transport was fitted on another support than that of this kernel and its target; give "
        "js.tune the same support",
    )
    count = (readable(proposal._log_weights) > -np.inf).sum()
    return Transported(own, proposal._heaviest), Caveat.of(_MANY_PARTS, count > 1, count=count)


def _agrees(wanted: Any, fitted: Any) -> bool:
    """A chain that is given no support takes that of the proposal."""
    return wanted is None or is_traced((wanted, fitted)) or is_same(wanted, fitted)
