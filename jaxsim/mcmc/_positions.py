"""Positions, and the blocks they divide into."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._runtime.arguments import as_numbers, check_fits, is_float, working_dtype
from jaxsim._spaces.layout import shapes_of


def as_leaf(value: Any) -> Any:
    """One leaf of a start, as an array in a dtype that JAX has."""
    check_fits("init", array := as_numbers("init", value))
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    dtype = working_dtype(array.dtype) if is_float else jax.dtypes.canonicalize_dtype(array.dtype)
    return array.astype(dtype)


def floated(point: Any) -> Any:
    """The shapes and dtypes of a point whose integer leaves have become floats."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, working_dtype(x.dtype)), point)


def floated_if(attempt: Callable[[Any], Any], point: Any, settled: Any) -> Any:
    """``point`` with each leaf of ``settled`` that ``attempt`` accepts; an index stays whole."""

    def is_accepted(candidate: Any) -> bool:
        try:
            attempt(candidate)
        except (TypeError, IndexError):
            return False
        return True

    if is_accepted(settled):
        return settled
    leaves, structure = jax.tree.flatten(point)
    for i, leaf in enumerate(jax.tree.leaves(settled)):
        trial = [*leaves[:i], leaf, *leaves[i + 1 :]]
        if leaf != leaves[i] and is_accepted(jax.tree.unflatten(structure, trial)):
            leaves = trial
    return jax.tree.unflatten(structure, leaves)


def widened(point: Any, draw: Any, name: str) -> Any:
    """``point`` in dtypes that hold ``draw``, which must have its structure and shapes."""
    shapes = [jax.tree.map(lambda x: x.shape, tree) for tree in (draw, point)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"{name} draws points of shape {shapes[0]}, but what it moves has shape {shapes[1]}"
        )

    def widen(old: Any, new: Any) -> Any:
        return new if old.dtype == np.bool_ or (is_float(new) and not is_float(old)) else old

    return jax.tree.map(widen, point, draw)


@dataclass(frozen=True)
class GibbsBlock:
    """Part of a position: all of it (None), one entry, or a tuple of entries."""

    name: Hashable = None
    outer: "GibbsBlock | None" = None  # the block that it is a part of

    @property
    def entries(self) -> tuple[Any, ...]:
        return self.name if isinstance(self.name, tuple) else (self.name,)

    @property
    def root(self) -> "GibbsBlock":
        return self if self.outer is None else self.outer.root

    @property
    def label(self) -> Hashable:
        return self.name if self.outer is None else f"{self.outer.label}.{self.name}"

    def inside(self, outer: "GibbsBlock") -> "GibbsBlock":
        if self.name is None:
            return outer
        return GibbsBlock(self.name, outer if self.outer is None else self.outer.inside(outer))

    def check(self, point: Any) -> None:
        """Refuse a name that the position lacks."""
        if self.outer is not None:
            self.outer.check(point)
            point = self.outer.part_of(point)
        if isinstance(point, Mapping) or hasattr(point, "_fields"):
            known: Any = list(getattr(point, "_fields", point))
        else:
            known = range(len(point) if hasattr(point, "__len__") and _has_axis(point) else 0)
        for entry in self.entries:
            if entry not in known:
                raise ValueError(
                    f"gibbs has a block {entry!r}, but the entries of init are {known}"
                )

    def get(self, position: Any) -> Any:
        if self.name is None:
            return position
        position = position if self.outer is None else self.outer.get(position)
        if not isinstance(self.name, tuple):
            is_field = hasattr(position, "_fields")
            return getattr(position, str(self.name)) if is_field else position[self.name]
        parts = {entry: GibbsBlock(entry).get(position) for entry in self.name}
        return jnp.stack(list(parts.values())) if isinstance(position, Array) else parts

    def put(self, position: Any, value: Any) -> Any:
        if self.name is None:
            return value
        if self.outer is not None:
            return self.outer.put(
                position, GibbsBlock(self.name).put(self.outer.get(position), value)
            )
        if isinstance(position, Array):
            index = np.array(self.name) if isinstance(self.name, tuple) else self.name
            return position.astype(jnp.result_type(position, value)).at[index].set(value)
        parts: Any = value if isinstance(self.name, tuple) else {self.name: value}
        if hasattr(position, "_fields"):
            return position._replace(**parts)
        if isinstance(position, Mapping):
            return type(position)({**position, **parts})  # type: ignore[call-arg]
        return type(position)(parts.get(i, old) for i, old in enumerate(position))

    def part_of(self, point: Any) -> Any:
        """``get`` for shapes and dtypes."""
        return point if self.name is None else shapes_of(jax.eval_shape(self.get, point))

    def with_part(self, point: Any, part: Any) -> Any:
        """``put`` for shapes and dtypes."""
        return part if self.name is None else shapes_of(jax.eval_shape(self.put, point, part))

    def own(self, setting: Any, point: Any) -> Any:
        """The part of a setting for the whole position that concerns this block."""
        if self.outer is not None:
            setting, point = self.outer.own(setting, point), self.outer.part_of(point)
        name = self.name
        if name is None or setting is None:
            return setting
        if isinstance(setting, Mapping):
            entries = getattr(point, "_fields", point) if isinstance(point, Mapping | tuple) else ()
            if all(entry in entries for entry in setting):
                own = {entry: setting.get(entry) for entry in self.entries}
                return own if isinstance(name, tuple) else own[name]
        elif isinstance(point, jax.ShapeDtypeStruct):
            index = np.array(name)
            return jax.tree.map(lambda x: x[index] if x.shape == point.shape else x, setting)
        elif isinstance(setting, list) and isinstance(name, int):
            return setting[name]
        return setting


def _has_axis(point: Any) -> bool:
    return getattr(point, "ndim", 1) > 0
