"""Targets and proposals as callers give them, in the one form that the samplers use."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxsim._runtime.arguments import Shape, as_numbers, common_float
from jaxsim._runtime.bits import example_key, split
from jaxsim._tracing.mistakes import reads_atoms
from jaxsim._tracing.staging import Staged, shapes_of, stage
from jaxsim.distributions._base import Distribution

Target = Distribution | Callable[[Any], Any]


def point_of(dist: Distribution) -> Any:
    """The shapes and dtypes of one draw."""
    return shapes_of(jax.eval_shape(lambda: dist.sample(jax.random.key(0))))


def as_log_density(target: Any, point: Any, name: str = "target") -> Staged:
    """``target`` as a pytree that maps one point like ``point`` to a scalar log density."""
    staged = _stage_target(target, point, name)
    if reads_atoms(staged.program.jaxpr, len(jax.tree.leaves(point))):
        raise _no_density(name)
    return staged


def _no_density(name: str) -> TypeError:
    return TypeError(
        f"{name} joins point masses and a density, which this method cannot weigh against each "
        "other; draw from it directly, use it as a conditional in js.mcmc.gibbs, or write it as a "
        "js.Joint of an indicator and a continuous variable"
    )


def _stage_target(target: Any, point: Any, name: str) -> Staged:
    if hasattr(target, "log_prob") and not isinstance(target, type):
        return stage(name, lambda x: _log_prob_of_like(target, x, name), point)
    if not callable(target) or isinstance(target, type):
        raise TypeError(
            f"{name} must be a Distribution or a function from one point to its log density, "
            f"not {_describe(target)}"
        )

    def log_density(x: Any) -> Array:
        value = target(x)
        if not isinstance(value, float | int) and not hasattr(value, "dtype"):
            raise TypeError(f"{name} must return a log density, not {_describe(value)}")
        if jnp.size(value) != 1:
            raise ValueError(
                f"{name} must return one log density for one point, but returned shape "
                f"{jnp.shape(value)}; sum the terms"
            )
        if jnp.result_type(value) == jnp.bool_:
            raise TypeError(
                f"{name} returned a boolean, not a log density; use jnp.where(inside, 0, -jnp.inf)"
            )
        return jnp.asarray(value, common_float(value, x)).reshape(())

    return stage(name, log_density, point)


def _log_prob_of_like(target: Any, x: Any, name: str) -> Array:
    if (
        isinstance(target, Distribution)
        and not isinstance(x, dict)
        and not hasattr(target, "_writes")
    ):
        expected = target.batch_shape + target.event_shape
        if jnp.shape(x)[max(0, jnp.ndim(x) - len(expected)) :] != expected:
            raise ValueError(f"{name} has points of shape {expected}, but got {jnp.shape(x)}")
    return log_prob_of_point(target, x)


def log_prob_of_point(dist: Any, x: Any) -> Array:
    """The log density of one whole draw: a batch counts as independent coordinates."""
    log_prob = jnp.sum(dist.log_prob(x))
    # NumPyro's log_prob applies its formula outside the support too; its constraint knows better.
    if not isinstance(dist, Distribution) and callable(getattr(dist, "support", None)):
        return jnp.where(jnp.all(dist.support(x)), log_prob, -jnp.inf)
    return log_prob


def laws_in(tree: Any) -> Iterator[Distribution]:
    """Every law inside, at any depth. Those that a conditional returns have shapes for leaves."""
    if isinstance(tree, Distribution):
        yield tree
    for node in jax.tree.leaves(
        tree, lambda x: x is not tree and isinstance(x, Distribution | Staged)
    ):
        if isinstance(node, Distribution | Staged):
            yield from laws_in(node.output if isinstance(node, Staged) else node)


def as_proposal(dist: Any, name: str = "proposal") -> Distribution:
    """A law whose ``log_prob`` is to be set against a target's."""
    law = as_distribution(dist, name)
    if any(getattr(part, "_is_mixed", False) for part in laws_in(law)):
        raise _no_density(name)
    return law


def as_distribution(dist: Any, name: str) -> Distribution:
    """``dist`` itself, or an adapter for any object with ``sample`` and ``log_prob``."""
    if isinstance(dist, Distribution):
        return dist._as_law()
    if isinstance(dist, type) or not (hasattr(dist, "sample") and hasattr(dist, "log_prob")):
        raise TypeError(
            f"{name} must be a Distribution, or have sample(key, shape) and log_prob(x), "
            f"not {_describe(dist)}; check the order of the arguments"
        )
    return as_foreign(dist, name)


def as_foreign(dist: Any, name: str) -> Distribution:
    draw = stage(f"{name}.sample", lambda key: dist.sample(key, ()), example_key())
    return _Foreign(
        draw, as_log_density(dist, draw.output, f"{name}.log_prob"), type(dist).__name__
    )


def constraint_of(target: Any) -> Any:
    """That of a distribution, or of the prior of a ``posterior``; and otherwise None."""
    law = getattr(target, "_prior_law", target)
    return law._constraint() if isinstance(law, Distribution) else None


def _describe(value: Any) -> str:
    return f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__


class Pointwise(Distribution):
    """A law given by functions of one point, which may be a pytree. It has no batch of its own."""

    _knows_support: ClassVar[bool] = False

    def _sample(self, key: Array, shape: Shape) -> Any:
        return map_points(self._sample_point, split(key, shape), shape)

    def _log_prob(self, x: Any) -> Array:
        return map_points(self._log_prob_point, *broadcast_points(x, self._point))

    def _sample_point(self, key: Array) -> Any:
        raise NotImplementedError

    def _log_prob_point(self, x: Any) -> Array:
        raise NotImplementedError

    @property
    def _point(self) -> Any:
        """The shapes and dtypes of one draw."""
        raise NotImplementedError

    @property
    def event_shape(self) -> Shape:
        return getattr(self._point, "shape", ())

    def _as_point(self, x: Any, name: str = "x") -> Any:
        if isinstance(self._point, jax.ShapeDtypeStruct):
            return super()._as_point(x, name)
        return as_points(f"{self._name}: {name}", x, self._point)

    def _mean(self) -> Any:
        raise no_moments(self)

    _variance = _mean


class _Foreign(Pointwise):
    draw: Staged
    log_density: Staged
    given_name: str = eqx.field(static=True)

    @property
    def _name(self) -> str:
        return self.given_name

    def __repr__(self) -> str:
        return self.given_name

    def _sample_point(self, key: Array) -> Any:
        return self.draw(key)

    def _log_prob_point(self, x: Any) -> Array:
        return self.log_density(x)

    @property
    def _point(self) -> Any:
        return self.draw.output


def no_moments(dist: Distribution) -> NotImplementedError:
    return NotImplementedError(
        f"this {dist._name} distribution has no moments in closed form; "
        "estimate them with js.expectation"
    )


def as_points(name: str, x: Any, point: Any) -> Any:
    """``x`` as a pytree of arrays with the structure of ``point``."""
    structure: Any = jax.tree.structure(point)
    try:
        leaves = structure.flatten_up_to(x)
    except ValueError:
        layout = jax.tree.map(lambda leaf: leaf.shape, point)
        raise ValueError(f"{name} must have the structure and trailing shapes {layout}") from None
    arrays = [leaf if isinstance(leaf, Array) else as_numbers(name, leaf) for leaf in leaves]
    return jax.tree.unflatten(structure, arrays)


def broadcast_points(x: Any, point: Any) -> tuple[Any, Shape]:
    """Points whose leaves all have the same leading axes, and the shape of those axes."""
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(point), strict=True)
    leading = [jnp.shape(leaf)[: max(0, jnp.ndim(leaf) - one.ndim)] for leaf, one in pairs]
    shape = jnp.broadcast_shapes(*leading)
    return jax.tree.map(
        lambda leaf, one: jnp.broadcast_to(leaf, shape + one.shape), x, point
    ), shape


def map_points(function: Callable[[Any], Any], points: Any, shape: Shape) -> Any:
    """Apply a function of one point to points whose leaves start with the axes ``shape``."""
    for _ in shape:
        function = jax.vmap(function)
    return function(points)
