"""Gibbs sampling: blocks updated in turn, each exactly or by a Metropolis kernel."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._core.arguments import check_option
from jaxsim._core.bits import fold_in, random_block
from jaxsim._core.status import Fault
from jaxsim._programs.entry import entry_point
from jaxsim._programs.staging import Staged
from jaxsim.distributions._base import Distribution
from jaxsim.mcmc._coordinatewise import Coordinatewise
from jaxsim.mcmc._hastings import Conditional
from jaxsim.mcmc._kernel import Kernel, State, Stepper, Tally, Updater, hold
from jaxsim.mcmc._positions import Block, choose


class Gibbs(Stepper):
    """Its state is the position alone: a density kept from before another block moved is stale."""

    updaters: tuple[Updater, ...]
    scan: str = eqx.field(static=True)

    def _settle(self, point: Any) -> Any:
        for updater in self.updaters:
            updater.block.check(point)
        for updater in self.updaters:
            point = updater._settle(point)
        return point

    def _bind(self, point: Any) -> "Gibbs":
        return self._with(updaters=tuple(updater._bind(point) for updater in self.updaters))

    def _enter(self, position: Any) -> State:
        return State(position)

    def _start_faults(self, position: Any) -> dict[Fault, Array]:
        faults: dict[Fault, Array] = {}
        for updater in self.updaters:
            own = updater._with(held=position)._start_faults(updater.block.get(position))
            faults |= {fault: holds | faults.get(fault, False) for fault, holds in own.items()}
        return faults

    def _nan_fault(self) -> tuple[Fault, np.ndarray] | None:
        own = [updater._nan_fault() for updater in self.updaters]
        fault = next((entry[0] for entry in own if entry), None)
        return (fault, np.array([entry is not None for entry in own])) if fault else None

    def _is_at_bound(self, position: Any) -> Array:
        return jnp.array([u._is_at_bound(u.block.get(position)) for u in self.updaters]).any()

    def _is_offered(self, position: Any, metrics: list[Any], has_moved: Array) -> Any:
        flags = jax.tree.map(lambda x: jnp.zeros(x.shape, bool), position)
        for i, updater in enumerate(self.updaters):
            old = updater.block.get(flags)
            own = updater._is_offered(old, metrics[i : i + 1], has_moved[i : i + 1])
            flags = updater.block.put(flags, jax.tree.map(jnp.logical_or, old, own))
        return flags

    def _missed(self, samples: Any) -> list[Array]:
        return [ratio for updater in self.updaters for ratio in updater._missed(samples)]

    def _entered(self, position: Any) -> list[tuple[Updater, Any]]:
        return [(u, u._with(held=position)._enter(u.block.get(position))) for u in self.updaters]

    def _targets(self) -> list[Staged]:
        own = [target for updater in self.updaters for target in updater._targets()]
        return list({target.program: target for target in own}.values())

    def _blocks(self) -> tuple[Any, ...]:
        return tuple(updater.block.name for updater in self.updaters)

    @property
    def _adapts(self) -> bool:
        return any(updater._adapts for updater in self.updaters)

    def _metrics(self) -> list[Any]:
        return [updater._metrics()[0] for updater in self.updaters]

    def _coordinates(self, state: State) -> list[Any]:
        return [updater._coordinates(own)[0] for updater, own in self._entered(state.position)]

    def _noise(self, key: Array, step: Array, metrics: list[Any]) -> tuple[list[Any], Any]:
        noises = [
            updater._noise(fold_in(key, i), step, metrics[i : i + 1])
            for i, updater in enumerate(self.updaters)
        ]
        is_random = self.scan == "random"
        return noises, random_block(key, step).high % len(self.updaters) if is_random else None

    def _move(self, noise: Any, state: State, metrics: list[Any]) -> tuple[State, Tally]:
        (noises, chosen), position, tallies = noise, state.position, []
        for i, updater in enumerate(self.updaters):
            updater, old = updater._with(held=position), updater.block.get(position)
            moved, tally = updater._move(noises[i], updater._enter(old), metrics[i : i + 1])
            if chosen is not None:  # across chains a switch would run every block too
                tally = Tally(*(jnp.where(chosen == i, count, 0) for count in tally))
            new = choose(tally.accepted[0] > 0, updater._leave(moved), old)
            position = updater.block.put(position, new)
            tallies.append(tally)
        return State(position), jax.tree.map(lambda *counts: jnp.concatenate(counts), *tallies)

    def _explore(
        self, key: Array, step: Array, state: State, scouts: list[Any]
    ) -> tuple[State, list[Any]]:
        position, learnt = state.position, []
        for i, updater in enumerate(self.updaters):
            updater = updater._with(held=position)
            own = updater._enter(updater.block.get(position))
            own, scout = updater._explore(fold_in(key, i), step, own, scouts[i : i + 1])
            position = updater.block.put(position, updater._leave(own))
            learnt += scout
        return State(position), learnt


@entry_point
def gibbs(
    blocks: Mapping[Any, Any] | Sequence[Any] | Callable[[Array, Array], Any],
    *,
    scan: str = "systematic",
) -> Kernel:
    """Update the blocks of a position one at a time, each given the others.

    ``blocks`` maps the entries of a dict, or the indices of an array, to their updates; a list
    stands for indices 0, 1, ..., and a tuple of names makes one block of several entries. An
    update is a function from the whole position to that block's conditional distribution, or a
    Metropolis kernel on the joint target, which moves only its block and adapts on its own.

    For a long vector, pass one function ``(x, i)`` that gives the conditional of ``x[i]``.

    A systematic step sweeps all blocks in the order written. A random step updates one.

    >>> kernel = js.mcmc.gibbs({
    ...     "x": lambda s: js.Normal(0.6 * s["y"], 0.8),
    ...     "y": lambda s: js.Normal(0.6 * s["x"], 0.8),
    ... })
    >>> draws = js.mcmc.run(key, kernel, {"x": 0.0, "y": 0.0}, 10_000).samples
    >>> print(f"{jnp.mean(draws['x'] * draws['y']):.1f}")
    0.6
    """
    check_option("scan", scan, ("systematic", "random"))
    if callable(blocks) and not isinstance(blocks, type | Distribution):
        return Coordinatewise(hold("blocks", blocks, "a function of (x, i)"), scan)
    if isinstance(blocks, list | tuple):
        blocks = dict(enumerate(blocks))
    if not isinstance(blocks, Mapping):
        raise TypeError(
            f"blocks must be a dict or a list of updates, or a function of (x, i), "
            f"not {type(blocks).__name__}"
        )
    if not blocks:
        raise ValueError("gibbs needs at least one block")
    return Gibbs(tuple(_as_updater(name, update) for name, update in blocks.items()), scan)


def _as_updater(name: Any, update: Any) -> Updater:
    if not isinstance(update, Updater):
        expected = (
            "a function from the whole position to a Distribution, or one of the kernels "
            "random_walk, mala, independent and metropolis_hastings"
        )
        update = Conditional(hold(f"block {name!r}", update, expected))
    return update._with(block=Block(name))
