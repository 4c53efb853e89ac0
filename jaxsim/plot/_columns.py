"""Any result, or pytree of draws, as a named column for each coordinate."""

from typing import Any

import jax
import numpy as np

from jaxsim._results.caveats import labels
from jaxsim._results.result import Result
from jaxsim._runtime.arguments import require
from jaxsim._spaces.layout import point_in
from jaxsim._spaces.points import chosen_coordinates, is_number_list, subjects_of
from jaxsim.markov._paths import SamplePath
from jaxsim.mcmc._chains import Chains
from jaxsim.mcmc._path_stats import sample_stats
from jaxsim.plot._canvas import as_concrete, one_run

Column = tuple[str, np.ndarray]


def columns_of(samples: Any, variables: Any) -> list[Column]:
    """The chosen coordinates, named as in a summary. Each has the shape (chains, n)."""
    n_axes = None
    if isinstance(samples, Result):
        if (draws := getattr(samples, "samples", None)) is None:
            raise TypeError(f"this plot takes draws, and {type(samples).__name__} has no samples")
        if not isinstance(samples, SamplePath):  # which may have an axis of chains, or not
            n_axes = getattr(samples, "_n_axes", 1)
        one_run(samples, type(samples), "a sampler")
        samples = draws
    samples = jax.tree.map(lambda x: as_concrete("samples", x), samples, is_leaf=is_number_list)
    leaves = jax.tree.leaves(samples)
    n_axes = n_axes or _leading_axes([x.shape for x in leaves])
    leading = (1, *leaves[0].shape[:n_axes])[-2:]
    flat = [x for leaf in leaves for x in np.moveaxis(leaf.reshape(*leading, -1), -1, 0)]
    point = point_in(samples, n_axes)
    columns = list(zip(labels(subjects_of(point)), flat, strict=True))
    if variables is None:
        return columns
    return [columns[i] for i in chosen_coordinates(variables, point)]


def _leading_axes(shapes: list[tuple[int, ...]]) -> int:
    """2 for chains by draws: all leaves share two axes, and the second is the longer. Or else 1."""
    require(
        len({shape[:1] for shape in shapes}) == 1 and any(s and 0 not in s for s in shapes),
        f"samples must be arrays that share a first axis of draws, got the shapes {shapes}",
    )
    first = shapes[0][:2]
    is_shared = len(first) == 2 and all(shape[:2] == first for shape in shapes)
    return 2 if is_shared and first[0] < first[1] else 1


def require_few(columns: list[Column], most: int, place: str) -> None:
    names = [name for name, _ in columns]
    if len(names) > most:
        leaves = list(dict.fromkeys(name.partition("[")[0] for name in names))
        raise ValueError(
            f"there are {len(names):,} coordinates in {', '.join(leaves)}, and {place} can show "
            f"{most}; pick some, as in variables={[names[0], names[-1]]}"
        )


def divergences(samples: Any) -> tuple[np.ndarray, str]:
    """The index of each draw that a divergent step led to, and their entry in a legend.

    The indices count through the chains, one after another.
    """
    stats = samples._path_stats if isinstance(samples, Chains) else None
    found = np.flatnonzero([] if stats is None else sample_stats(stats)["diverging"])
    return found, f"{len(found):,} divergent step{'s' * (len(found) != 1)}"
