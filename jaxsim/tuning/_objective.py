"""What the descent needs from an objective."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._results.status import Fault, Status
from jaxsim._runtime.arguments import common_float
from jaxsim._spaces.layout import Layout
from jaxsim._tracing.staging import Staged
from jaxsim.distributions._adapter import log_prob_of_point

INVALID_START = Fault(
    "invalid_parameters",
    "the target or family(init) has an invalid parameter; construct it outside jit to see which",
    ValueError,
)


class Evaluation(NamedTuple):
    """What an objective sees at one value of the parameters."""

    loss: Array
    noise: Array  # a change in the loss that may be rounding or chance
    status: Status
    is_lost: Array  # there is no loss here, but the gradient may lead to one
    is_fatal: Array  # no other parameters would help
    draws: Any
    evidence: Any


class Objective(eqx.Module):
    """A loss that is costly or random to evaluate, with a cheap model of it nearby.

    An evaluation gathers evidence: points at which the model then evaluates the family.
    """

    family: Staged
    log_target: Staged
    layout: Layout = eqx.field(static=True)
    n: int = eqx.field(static=True)
    faults: ClassVar[tuple[Fault, ...]]
    is_random: ClassVar[bool] = False

    @abc.abstractmethod
    def blank(self, params: Any) -> Any:
        """The evidence before the first evaluation."""

    @abc.abstractmethod
    def evaluate(
        self, key: Array, params: Any, evidence: Any, least: Array, progress: Array
    ) -> Evaluation:
        """``least`` is the lowest loss so far, and ``progress`` the share of the steps taken."""

    @abc.abstractmethod
    def learn(self, evidence: Any, evaluated: Evaluation, is_kept: Array, is_first: Array) -> Any:
        """The evidence after an evaluation of parameters that were kept, or else taken back."""

    @abc.abstractmethod
    def model(self, params: Any, evidence: Any) -> Array:
        """A function that has the gradient of the loss at the parameters last kept."""

    def log_mass(self, x: Any) -> Array:
        """The log of what the proposal has to cover."""
        return self.log_target(x)

    def terms(self, x: Any) -> Any:
        """What the user's functions give at a point, apart from the family."""
        return self.log_target(x)

    def log_proposal(self, params: Any, x: Any) -> Array:
        return log_prob_of_point(self.family(params), x)

    def verdict(self, occurred: dict[Fault, Array], point: Array | None = None) -> Status:
        """A status whose structure is the same at every step."""
        point = jnp.zeros(self.size) if point is None else point
        checks = {fault: occurred.get(fault, False) for fault in self.faults}
        return Status.first(checks, point=point.astype(self.dtype).squeeze())

    def blank_points(self, n: int) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((n, *x.shape), x.dtype), self.point)

    @property
    def point(self) -> Any:
        """The shapes and dtypes of one draw."""
        return self.layout.point

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def dtype(self) -> np.dtype:
        return common_float(self.log_target.output, self.family.output)


def only(is_kept: Array, rows: Any) -> Any:
    """The rows of a pytree, with the first that is kept standing in for each that is not."""
    index = jnp.where(is_kept, jnp.arange(len(is_kept)), is_kept.argmax())
    return jax.tree.map(lambda x: x[index], rows)
