"""Everything that a summary of chains shows."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxsim.diagnostics import _statistics as statistics
from jaxsim.diagnostics._coordinates import (
    host_if_small,
    map_coordinates,
    origin,
    without_offset,
    zero_if_fixed,
)


class Statistics(NamedTuple):
    """Each field is a pytree like one draw. ``low`` and ``high`` cut off equal tails."""

    mean: Any
    mcse: Any
    sd: Any
    low: Any
    high: Any
    ess_bulk: Any
    ess_tail: Any
    rhat: Any


@host_if_small()
def statistics_of(samples: Any, level: Array) -> Statistics:
    """The statistics of leaves of shape (chains, draws, ...), with at least 4 draws.

    Nothing is checked and nothing warns. Constant draws have ESS 0, and NaN for R-hat and MCSE.
    """

    def of_coordinate(x: Array) -> Statistics:
        ess_bulk, ess_tail, ess_mean = statistics.ess(x, "bulk", "tail", "mean")
        cut = statistics.Position.at((1 - level) / 2 * (statistics.count(x) - 1))
        low, high = statistics.equal_tailed(x, cut)
        moments = statistics.standardize(x)
        return Statistics(
            mean=moments.mean,
            sd=moments.sd,
            low=low,
            high=high,
            mcse=statistics.mcse(x, ess_mean),
            ess_bulk=ess_bulk,
            ess_tail=ess_tail,
            rhat=statistics.rhat(x),
        )

    def moved_back(values: Any) -> Any:
        return jax.tree.map(lambda value, leaf: value + origin(leaf), values, samples)

    found = map_coordinates(of_coordinate, jax.tree.map(without_offset, samples))
    found = found._replace(mcse=zero_if_fixed(found.mcse, samples))
    locations = ("mean", "low", "high")
    return found._replace(**{name: moved_back(getattr(found, name)) for name in locations})
