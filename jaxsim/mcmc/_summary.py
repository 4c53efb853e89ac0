"""The table of estimates and diagnostics."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxsim._results.caveats import labels
from jaxsim._results.estimate import LEVEL
from jaxsim._runtime.arguments import as_count, as_parameter, default_float, is_traced
from jaxsim._spaces.layout import point_in
from jaxsim._spaces.points import chosen_coordinates, subjects_of
from jaxsim._tracing.entry import entry_points
from jaxsim.diagnostics._coordinates import as_draws
from jaxsim.diagnostics._functions import FEWEST_DRAWS
from jaxsim.diagnostics._summary import statistics_of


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
    _rows: tuple[int, ...] | None = eqx.field(static=True, default=None)  # those to print
    _max_rows: int | None = eqx.field(static=True, default=None)

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        tail = 50 * (1 - float(self.level))
        ends = f"{tail:.4g}%", f"{100 - tail:.4g}%"
        rows = [["", "mean", "std_error", "sd", *ends, "ess_bulk", "ess_tail", "rhat"]]
        columns = (self.mean, self.std_error, self.sd, self.low, self.high)
        columns += (self.ess_bulk, self.ess_tail, self.rhat)  # type: ignore[assignment]
        table = list(zip(labels(subjects_of(self.mean)), *map(_flat, columns), strict=True))
        chosen = np.arange(len(table)) if self._rows is None else np.array(self._rows)
        shown = self._shortened(chosen)
        for name, *figures, bulk, tails, ratio in (table[i] for i in shown):
            texts = _to_precision(figures, error=figures[1])
            rows.append([name, *texts, f"{bulk:.0f}", f"{tails:.0f}", f"{ratio:.3f}"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in rows
        ]
        if hidden := len(chosen) - len(shown):
            lines.append(f"... and {hidden:,} rows with no worse rhat or ess; see max_rows")
        return "\n".join(lines)

    def _shortened(self, rows: np.ndarray) -> np.ndarray:
        """The worst rows, the first of each leaf, and then as many from the top as fit."""
        if self._max_rows is None or len(rows) <= self._max_rows:
            return rows
        sizes = np.minimum(_flat(self.ess_bulk), _flat(self.ess_tail))[rows]
        worst = rows[[sizes.argmin(), _flat(self.rhat)[rows].argmax()]]  # a NaN counts as worst
        firsts = np.cumsum([0, *(x.size for x in jax.tree.leaves(self.mean))])
        wanted = dict.fromkeys([*worst, *np.intersect1d(firsts, rows), *rows[: self._max_rows]])
        return rows[np.isin(rows, list(wanted)[: self._max_rows])]

    def __repr__(self) -> str:
        if is_traced(self):
            return "Summary(traced)"
        least = np.fmin(_flat(self.ess_bulk), _flat(self.ess_tail)).min()
        return f"Summary(largest rhat {_flat(self.rhat).max():.3f}, least ess {least:.0f})"


def mean_of(draws: Array) -> Array:
    """The mean over chains and draws. The second pass recovers what a large offset rounds away."""
    rough = draws.mean(axis=(0, 1))
    return rough + (draws - rough).mean(axis=(0, 1))


def summarize(samples: Any, level: float, variables: Any, max_rows: int | None) -> Summary:
    rows = None if variables is None else chosen_coordinates(variables, point_in(samples, 2))
    max_rows = None if max_rows is None else as_count("max_rows", max_rows, minimum=2)
    share = jax.device_put(as_parameter("level", level, LEVEL, default_float()))
    as_draws(samples, FEWEST_DRAWS)
    return Summary(*statistics_of(samples, share), share, _rows=rows, _max_rows=max_rows)  # type: ignore[call-arg]


def _to_precision(figures: list[float], error: float) -> list[str]:
    """The figures, cut at the second digit of the error."""
    if not 1e-7 < error < 1e7:
        return [f"{x:.5g}" for x in figures]
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    return [f"{x:.{decimals}f}" for x in figures]


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(x)) for x in jax.tree.leaves(tree)], dtype=float)
