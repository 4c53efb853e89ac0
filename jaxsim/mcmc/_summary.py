"""The table of estimates and diagnostics."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._core.arguments import as_parameter, default_float, is_traced, working_dtype
from jaxsim._core.estimate import LEVEL
from jaxsim._core.sums import norm
from jaxsim._programs.entry import entry_points
from jaxsim._programs.staging import point_in
from jaxsim.diagnostics import ess, interval, mcse, rhat
from jaxsim.mcmc._mixing import flat, labels
from jaxsim.mcmc._positions import unflatten


@entry_points
class Summary(eqx.Module):
    """Estimates and diagnostics, each like a position. ``str`` gives the table.

    ``std_error`` is the Monte Carlo error of ``mean``; ``low`` and ``high`` end the interval.

    >>> chains = js.mcmc.run(key, js.mcmc.random_walk(js.Normal(), 2.4), 0.0, 5_000)
    >>> summary = chains.summary(show=False)
    >>> bool(summary.rhat < 1.01), str(summary).split()[:3]
    (True, ['mean', 'std_error', 'sd'])
    """

    mean: Any
    std_error: Any
    sd: Any
    low: Any
    high: Any
    ess_bulk: Any
    ess_tail: Any
    rhat: Any
    level: Any

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        tail = 50 * (1 - float(self.level))
        ends = f"{tail:.4g}%", f"{100 - tail:.4g}%"
        rows = [["", "mean", "std_error", "sd", *ends, "ess_bulk", "ess_tail", "rhat"]]
        columns = (self.mean, self.std_error, self.sd, self.low, self.high)
        columns += (self.ess_bulk, self.ess_tail, self.rhat)  # type: ignore[assignment]
        for name, *figures, bulk, tails, ratio in zip(
            labels(self.mean), *map(flat, columns), strict=True
        ):
            texts = _to_precision(figures, error=figures[1])
            rows.append([name, *texts, f"{bulk:.0f}", f"{tails:.0f}", f"{ratio:.3f}"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in rows
        )

    def __repr__(self) -> str:
        if is_traced(self):
            return "Summary(traced)"
        least = np.fmin(flat(self.ess_bulk), flat(self.ess_tail)).min()
        return f"Summary(largest rhat {flat(self.rhat).max():.3f}, least ess {least:.0f})"


def mean_of(draws: Array) -> Array:
    """The mean over chains and draws. The second pass recovers what a large offset rounds away."""
    rough = draws.mean(axis=(0, 1))
    return rough + (draws - rough).mean(axis=(0, 1))


def summarize(samples: Any, level: float) -> Summary:
    return _summarize(samples, as_parameter("level", level, LEVEL, default_float()))


@jax.jit
def _summarize(samples: Any, level: Array) -> Summary:
    # All coordinates go in one array, so that each diagnostic is compiled once.
    leaves = jax.tree.leaves(samples)
    parts = [x.reshape(*x.shape[:2], -1).astype(working_dtype(x.dtype)) for x in leaves]
    draws = jnp.concatenate(parts, axis=-1)
    mean = mean_of(draws)
    count = draws.shape[0] * draws.shape[1]
    sd = norm((draws - mean).reshape(count, -1)) / max(count - 1, 1) ** 0.5
    low, high = interval(draws, level)
    columns = mean, mcse(draws), sd, low, high, ess(draws), ess(draws, "tail"), rhat(draws)
    point = point_in(samples, 2)
    return Summary(*(unflatten(x, point) for x in columns), level)  # type: ignore[call-arg]


def _to_precision(figures: list[float], error: float) -> list[str]:
    """The figures, cut at the second digit of the error."""
    if not 1e-7 < error < 1e7:
        return [f"{x:.5g}" for x in figures]
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    return [f"{x:.{decimals}f}" for x in figures]
