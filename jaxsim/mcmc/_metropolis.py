"""Metropolis's own rule, for a symmetric move on any state."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxsim._runtime.bits import example_key
from jaxsim._tracing.entry import entry_point
from jaxsim._tracing.staging import Staged, stage
from jaxsim.distributions._targets import Target, as_log_density
from jaxsim.mcmc._hastings import Point, Proposing
from jaxsim.mcmc._kernel import (
    MISFITS,
    Counts,
    Kernel,
    accept,
    hold,
    hold_target,
)
from jaxsim.mcmc._positions import GibbsBlock, cast_like, widened


class Metropolis(Proposing):
    target: Any
    move: Any

    def _staged(self, point: Any) -> tuple[GibbsBlock, Staged]:
        """What the move is written for, its block or else the whole position; and the move."""

        def staged_for(block: GibbsBlock) -> tuple[GibbsBlock, Staged]:
            move = stage("move", self.move, example_key(), block.part_of(point))
            if hasattr(move.output, "log_prob"):
                raise TypeError(
                    "move must return a position; for a distribution, use metropolis_hastings"
                )
            widened(block.part_of(point), move.output, "move")
            return block, move

        try:
            return staged_for(self.block)
        except MISFITS:
            if self.block.name is None:
                raise
        return staged_for(GibbsBlock())

    def _settle(self, point: Any) -> Any:
        block, move = self._staged(point)
        return block.with_part(point, widened(block.part_of(point), move.output, "move"))

    def _bind(self, point: Any) -> "Metropolis":
        block, move = self._staged(point)
        return self._with(target=as_log_density(self.target, point), move=move, block=block)

    def _move(self, noise: Any, state: Point, metrics: list[Any]) -> tuple[Point, Counts]:
        key, threshold = noise
        proposed = self._enter(cast_like(self.move(key, state.position), state.position))
        return accept(threshold, state, proposed, 0.0)


@entry_point
def metropolis(target: Target, move: Callable[[Array, Any], Any]) -> Kernel:
    """Propose ``move(key, position)``, such as a flip or a swap, on any kind of state.

    The move must be symmetric: as likely to go from a to b as from b to a. That is not checked.

    >>> def swap(key, order):
    ...     pair = js.random.randint(key, (2,), 0, 3)
    ...     return order.at[pair].set(order[pair[::-1]])
    >>> kernel = js.mcmc.metropolis(lambda order: jnp.log(1.0 + order[0]), swap)
    >>> orders = js.mcmc.run(key, kernel, jnp.arange(3), 10_000).samples
    >>> print(f"{jnp.mean(orders[..., 0] == 2):.1f}")  # 3 / (1 + 2 + 3)
    0.5
    """
    return Metropolis(hold_target(target), hold("move", move, "a function of (key, position)"))
