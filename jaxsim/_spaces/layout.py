"""Settings that are given for each leaf of a pytree."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def per_leaf(name: str, setting: Any, point: Any, is_value: Callable[[Any], bool]) -> list[Any]:
    """A setting for each leaf of ``point``. A value covers all below it; None is for no entry."""
    if setting is None or is_value(setting):
        return [setting] * len(jax.tree.leaves(point))
    if hasattr(point, "_fields") and isinstance(setting, Mapping):
        entries = list(point._asdict().items())
    elif isinstance(point, Mapping) and isinstance(setting, Mapping):
        paths = jax.tree.flatten_with_path(point, is_leaf=lambda node: node is not point)[0]
        entries = [(path[0].key, child) for path, child in paths]
    elif isinstance(point, list | tuple) and len(point) == len(setting):
        entries, setting = list(enumerate(point)), dict(enumerate(setting))
    else:
        shapes = jax.tree.map(lambda x: x.shape, point)
        raise ValueError(f"{name} does not match the position, whose shapes are {shapes}")
    if unknown := [entry for entry in setting if entry not in dict(entries)]:
        known = [entry for entry, _ in entries]
        raise ValueError(f"{name} names {unknown[0]!r}, but the entries of init are {known}")
    return [x for key, child in entries for x in per_leaf(name, setting.get(key), child, is_value)]


def fit_to(name: str, value: Any, leaf: Any) -> Any:
    """``value`` broadcast to the shape of ``leaf``, on the host unless it is traced."""
    module = jnp if isinstance(value, jax.core.Tracer) else np
    try:
        return module.broadcast_to(value, leaf.shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {np.shape(value)}, which does not fit a position of {leaf.shape}"
        ) from None
