"""Kernels that take a normal step in unbounded coordinates: the random walk and MALA."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim._core.arguments import POSITIVE, REAL, as_parameter, default_float, require
from jaxsim._core.bits import lane_indices, random_block
from jaxsim._core.status import Fault, warn
from jaxsim._programs.entry import entry_point
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._mistakes import check_is_log
from jaxsim.distributions._targets import Target, as_log_density, point_of
from jaxsim.mcmc._approach import explore
from jaxsim.mcmc._kernel import (
    Kernel,
    Tally,
    Updater,
    accept,
    density_faults,
    hold_target,
    log_uniform,
)
from jaxsim.mcmc._metric import Metric, times, times_transpose
from jaxsim.mcmc._positions import (
    fit_to,
    floated,
    floated_if,
    is_float,
    is_number_list,
    per_leaf,
    unflatten,
)
from jaxsim.mcmc._space import Space, as_support, by_coordinate
from jaxsim.random._inversion import to_normal

OUTSIDE_SUPPORT = Fault(
    "start_outside_support",
    "init has zero density: it is not strictly inside the support given; start between the bounds",
    ValueError,
)
INVALID_SCALE = Fault("invalid_scale", "scale or step_size must be positive and finite", ValueError)
NAN_GRADIENT = Fault(
    "nan_gradient_at_start",
    "the gradient of the target is NaN or infinite at init; start elsewhere, or use random_walk",
    ValueError,
)

# Of a fixed-step MALA's proposals, one in so many has its drift limited.
_STEPS_PER_LIMITED = 4


class Place(NamedTuple):
    coordinates: Array
    log_density: Array  # of the coordinates, so with the Jacobian
    gradient: Array | None = None


class _Walk(Updater):
    """Once bound, ``scale`` is a factor of the proposal's covariance, or its diagonal."""

    target: Any
    scale: Any
    support: Any
    space: Any = eqx.field(default=None, kw_only=True, repr=False)

    def _optimum(self, size: int) -> tuple[float, float]:
        """The best step size and acceptance rate for a standard normal of this size."""
        raise NotImplementedError

    def _settle(self, point: Any) -> Any:
        return self.block.with_part(point, floated(self.block.part_of(point)))

    def _bind(self, point: Any) -> "_Walk":
        part = self.block.part_of(point)
        space = Space(part, self._own(by_coordinate(self.support, point), point))
        scale = None if self.scale is None else _factor(self._own(self.scale, point), part, space)
        target = as_log_density(self.target, point)
        if (ends := space.bounds[0]) is not None:
            check_is_log(self.target, target, point, (ends.low, ends.high))
        return self._with(target=target, scale=scale, support=None, space=space)

    def _own(self, setting: Any, point: Any) -> Any:
        """The part of a setting for the whole position that concerns this kernel's block."""
        name = self.block.name
        if name is None or setting is None:
            return setting
        if isinstance(setting, Mapping):
            entries = getattr(point, "_fields", point) if isinstance(point, Mapping | tuple) else ()
            if all(entry in entries for entry in setting):
                own = {entry: setting.get(entry) for entry in self.block.entries}
                return own if isinstance(name, tuple) else own[name]
        elif isinstance(point, jax.ShapeDtypeStruct):
            index = np.array(name)
            return jax.tree.map(lambda x: x[index] if x.shape == point.shape else x, setting)
        elif isinstance(setting, list) and isinstance(name, int):
            return setting[name]
        return setting

    def _log_density(self, coordinates: Array) -> Array:
        position, log_jacobian = self.space.position(coordinates)
        log_density = self.target(self._whole(position))
        if isinstance(log_jacobian, float):
            return log_density
        return jnp.where(log_jacobian == -jnp.inf, -jnp.inf, log_density + log_jacobian)

    def _at(self, coordinates: Array) -> Place:
        return Place(coordinates, self._log_density(coordinates))

    def _enter(self, position: Any) -> Place:
        return self._at(self.space.coordinates(position))

    def _leave(self, state: Place) -> Any:
        return self.space.position(state.coordinates)[0]

    def _start_faults(self, position: Any) -> dict[Fault, Array]:
        faults = {OUTSIDE_SUPPORT: ~self.space.contains(position)}
        if self.scale is not None:
            diagonal = jnp.diagonal(self.scale) if self.scale.ndim == 2 else self.scale
            faults[INVALID_SCALE] = ~(POSITIVE.holds(diagonal).all() & REAL.holds(self.scale).all())
        return faults | density_faults(self._enter(position).log_density)

    def _is_at_bound(self, position: Any) -> Array:
        return self.space.is_at_bound(position)

    @property
    def _adapts(self) -> bool:
        return self.scale is None

    def _metrics(self) -> list[Any]:
        if self.scale is not None:
            return [None]
        return [Metric.initial(self.space.size, self.space.dtype, *self._optimum(self.space.size))]

    def _coordinates(self, state: Place) -> list[Any]:
        return [state.coordinates if self.scale is None else None]

    def _step_factor(self, metrics: list[Any]) -> Array:
        return metrics[0].step_size * metrics[0].factor if self.scale is None else self.scale

    def _normals(self, key: Array, step: Array, size: int) -> Array:
        return to_normal(random_block(key, step, 1 + lane_indices((size,))), self.space.dtype)

    def _explore(
        self, key: Array, step: Array, state: Place, scouts: list[Any]
    ) -> tuple[Place, list[Any]]:
        if self.scale is not None:
            return super()._explore(key, step, state, scouts)
        coordinates, log_density, scout = explore(
            key, step, self._log_density, self.space.snap, state.coordinates, scouts[0]
        )
        is_whole = state.gradient is None
        return Place(coordinates, log_density) if is_whole else self._at(coordinates), [scout]


class RandomWalk(_Walk):
    integer: bool = eqx.field(static=True)

    def _optimum(self, size: int) -> tuple[float, float]:
        # Gelman, Roberts and Gilks (1996): the best rate falls from 0.44 in one dimension to 0.234.
        return 2.38 / math.sqrt(size), 0.234 + 0.206 / size

    def _settle(self, point: Any) -> Any:
        settled = super()._settle(point)
        if self.integer and settled == point:
            raise TypeError("integer=True needs an integer start, such as 1 and not 1.0")
        if self.integer or settled == point:
            return point
        if isinstance(self.target, Distribution):  # which knows whether it is discrete
            own = point_of(self.target)
            if jax.tree.structure(own) == jax.tree.structure(point):  # type: ignore[operator]
                return jax.tree.map(_keep_discrete, settled, own)
        settled = floated_if(functools.partial(as_log_density, self.target), point, settled)
        _check_whole_vector(self.target, settled)
        return settled

    def _is_offered(self, position: Any, metrics: list[Any], has_moved: Array) -> Any:
        factor = abs(self._step_factor(metrics))
        # A normal step of this size rounds to a neighbouring integer one time in twenty.
        is_wide = (factor if factor.ndim == 1 else factor.max(axis=1)) > 0.25
        return unflatten(is_wide & has_moved[0], position)

    def _noise(self, key: Array, step: Array, metrics: list[Any]) -> tuple[Array, Array]:
        jump = times(self._step_factor(metrics), self._normals(key, step, self.space.size))
        return self.space.snap(jump), log_uniform(key, step, self.space.dtype)

    def _move(self, noise: Any, state: Place, metrics: list[Any]) -> tuple[Place, Tally]:
        jump, threshold = noise
        return accept(threshold, state, self._at(state.coordinates + jump), 0.0)


class Langevin(_Walk):
    def _optimum(self, size: int) -> tuple[float, float]:
        return 1.65 / size ** (1 / 6), 0.574  # Roberts and Rosenthal (1998)

    def _bind(self, point: Any) -> "_Walk":
        bound = super()._bind(point)
        return bound if self.scale is None else bound._with(scale=jnp.sqrt(2 * bound.scale))

    def _at(self, coordinates: Array) -> Place:
        return Place(coordinates, *jax.value_and_grad(self._log_density)(coordinates))

    def _start_faults(self, position: Any) -> dict[Fault, Array]:
        is_finite = jnp.isfinite(self._enter(position).gradient).all()  # type: ignore[arg-type]
        return super()._start_faults(position) | {NAN_GRADIENT: ~is_finite}

    def _noise(self, key: Array, step: Array, metrics: list[Any]) -> tuple[Array, Array, Any]:
        """With a limit on the drift, in units of the noise.

        An unlimited drift overshoots from a steep tail, so a chain can neither enter nor leave it.
        A fixed step keeps the textbook proposal, but for a share of steps that open those tails.
        """
        z, limit = self._normals(key, step, self.space.size), jnp.ones((), self.space.dtype)
        if self.scale is not None:
            bits = random_block(key, step, np.uint32(1 + self.space.size)).high
            limit = jnp.where(bits % _STEPS_PER_LIMITED == 0, limit, jnp.inf)
        return z, log_uniform(key, step, self.space.dtype), limit

    def _move(self, noise: Any, state: Any, metrics: list[Any]) -> tuple[Place, Tally]:
        z, threshold, limit = noise
        factor = self._step_factor(metrics)

        def drift_at(place: Any) -> Array:
            return jnp.clip(times_transpose(factor, place.gradient) / 2, -limit, limit)

        drift = drift_at(state)
        proposed = self._at(state.coordinates + times(factor, z + drift))
        # The way back needs the normal -(z + both drifts).
        drifts = drift + drift_at(proposed)
        return accept(threshold, state, proposed, -jnp.sum(drifts * (z + drifts / 2)))


def _check_whole_vector(target: Any, point: Any) -> None:
    """Warn of a short integer vector that the target reads entry by entry, some as reals."""
    if getattr(point, "ndim", None) != 1 or is_float(point) or not 1 < point.size <= 32:
        return
    entries = [jax.ShapeDtypeStruct((), point.dtype)] * point.size
    found = floated_if(functools.partial(as_log_density, target), entries, floated(entries))
    if reals := [i for i, entry in enumerate(found) if is_float(entry)]:
        warn(
            f"the target uses part of init as an index, so all of it stays whole, entry {reals[0]} "
            "too; give a real parameter its own leaf, as in {'k': 1, 'x': 1.0}, or if all are "
            "whole, pass integer=True"
        )


def _keep_discrete(leaf: Any, drawn: Any) -> Any:
    return leaf if is_float(drawn) else jax.ShapeDtypeStruct(leaf.shape, drawn.dtype)


def _as_scale(name: str, scale: Any) -> Any:
    def check(value: Any) -> Any:
        array = as_parameter(name, value, REAL, default_float())
        is_square = array.ndim == 2 and array.shape[0] == array.shape[1] and name == "scale"
        positive = array.diagonal() if is_square else array
        as_parameter(name, positive, POSITIVE, default_float())
        return array

    return jax.tree.map(check, scale, is_leaf=is_number_list)


def _factor(scale: Any, point: Any, space: Space) -> Any:
    if getattr(scale, "shape", None) == (space.size, space.size) and space.size > 1:
        return scale.astype(space.dtype)
    values = per_leaf("scale", scale, point, lambda node: hasattr(node, "shape"))
    require(all(x is not None for x in values), "scale needs a value for each entry that moves")
    parts = [fit_to("scale", x, leaf).ravel() for x, leaf in zip(values, space.leaves, strict=True)]
    module = np if all(isinstance(x, np.ndarray) for x in parts) else jnp
    return module.concatenate(parts).astype(space.dtype)


@entry_point
def random_walk(
    target: Target, scale: Any = None, *, support: Any = None, integer: bool = False
) -> Kernel:
    """Random-walk Metropolis: propose the position plus a normal step.

    ``scale`` is the standard deviation of the step: one number, a value for each leaf or
    coordinate, or a Cholesky factor of its covariance. With None, warm-up learns the covariance.

    ``support`` is ``(low, high)``, or such pairs by leaf, as in ``{"sigma": (0, inf)}``. The walk
    and its ``scale`` then apply to a log or logit, whose Jacobian is added for you.

    An integer start is read as a float, unless ``integer`` is true, the target is a discrete
    ``Distribution`` or it refuses floats. Its steps are then rounded, and its bounds are inclusive.

    >>> kernel = js.mcmc.random_walk(lambda x: 2 * jnp.log(x) - x, support=(0, jnp.inf))
    >>> print(f"{js.mcmc.run(key, kernel, 1.0, 10_000).samples.mean():.0f}")  # Gamma(3)
    3
    """
    return RandomWalk(hold_target(target), _as_scale("scale", scale), as_support(support), integer)


@entry_point
def mala(target: Target, step_size: ArrayLike | None = None, *, support: Any = None) -> Kernel:
    """The Metropolis-adjusted Langevin algorithm, for a differentiable target.

    For the step size h it proposes ``x + h * grad(x) + sqrt(2 * h) * normal``. With None, warm-up
    learns h and a covariance to precondition with. ``support`` is as for ``random_walk``.

    >>> chains = js.mcmc.run(key, js.mcmc.mala(js.Normal(3.0, 1.0), 0.8), 0.0, 5_000)
    >>> print(f"{chains.samples.mean():.1f}")
    3.0
    """
    return Langevin(hold_target(target), _as_scale("step_size", step_size), as_support(support))
