"""The corner plot: marginals on the diagonal, and credible regions of each pair below it."""

import itertools
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsim._runtime.arguments import require
from jaxsim._tracing.entry import entry_point
from jaxsim.estimate._weighted import WeightedSamples
from jaxsim.plot._canvas import Axes, Figure, as_concrete, bulk, new_figure
from jaxsim.plot._columns import Column, columns_of, divergences, require_few
from jaxsim.plot._density import as_weights, draw_marginal
from jaxsim.plot._regions import Regions, grid_of, regions_of

_MOST_COORDINATES = 12  # beyond that, a panel on a page is too small for its ticks
_ROUNDINGS = 16  # by which the draws of a constant may differ, as on a correlation's diagonal
_MOST_LISTED = 12  # constants, in the note under the figure


@entry_point
def pairs(
    samples: Any,
    *,
    variables: str | Sequence[str] | None = None,
    levels: float | Sequence[float] = (0.5, 0.9),
    log_weights: ArrayLike | None = None,
) -> Figure:
    """A corner plot: each marginal on the diagonal, and below it the credible regions of each pair.

    ``samples`` is a result that has ``samples``, an array or a pytree. ``WeightedSamples`` count by
    their weights. ``variables`` picks leaves or coordinates, such as ``"mu"`` or ``"z[3]"``; at
    most 12 may vary. Constants get no panel, and a note gives their values. Of a symmetric matrix,
    one half is drawn. Each region is where the density is highest, and holds one of ``levels``.
    Dots mark the divergent steps of ``nuts``.

    It returns the figure. With k coordinates, ``np.reshape(figure.axes, (k, k))`` are the panels.

    >>> z = js.random.normal(key, (1000, 3))
    >>> figure = js.plot.pairs({"mu": z.sum(axis=1), "z": z}, variables=["mu", "z[2]"])
    >>> [ax.get_xlabel() for ax in figure.axes[-2:]]
    ['mu', 'z[2]']
    """
    shares = np.unique(as_concrete("levels", levels).astype(float))[::-1]
    is_share = len(shares) > 0 and bool(((shares > 0) & (shares < 1)).all())
    require(is_share, f"levels must be between 0 and 1, as (0.5, 0.9) are, got {levels}")
    columns = columns_of(samples, variables)
    if isinstance(samples, WeightedSamples) and log_weights is None:
        log_weights = samples.log_weights
    n = columns[0][1].size
    weights = np.full(n, 1 / n) if log_weights is None else as_weights(log_weights, n)
    is_kept = weights > 0  # the others may be anything, since they are outside the support
    found, divergent_label = divergences(samples)
    is_divergent, weights = np.isin(np.arange(n), found)[is_kept], weights[is_kept]
    columns, note = _varying([(name, x.ravel()[is_kept]) for name, x in columns])
    require_few(columns, _MOST_COORDINATES, "a corner plot")

    k = len(columns)
    grids = [grid_of(x, weights, shares[0]) for _, x in columns]
    regions = {
        (j, i): regions_of(grids[j], grids[i], weights, shares)
        for j, i in itertools.combinations(range(k), 2)
    }
    # A view takes in the bulk of the draws, every region and every mark.
    shown = [[*bulk(grid.x, weights), *grid.x[is_divergent]] for grid in grids]
    for pair, region in regions.items():
        for i, extent in zip(pair, region.extents(), strict=True):
            shown[i] += [*extent.clip(grids[i].x.min(), grids[i].x.max())]
    views = [(min(x), max(x)) for x in shown]

    side = max(4.8, 1.6 + 1.15 * k)
    figure = new_figure((side, side if k > 1 else 3.6))
    axes = figure.subplots(k, k, squeeze=False)
    colours = _shades(len(shares))
    marks: dict[str, Any] = {"color": "C3", "s": 9, "linewidths": 0, "alpha": 0.8, "zorder": 3}
    for i, (_, x) in enumerate(columns):
        _marginal(axes[i, i], x, weights, views[i])
    for (j, i), region in regions.items():
        axes[j, i].set_visible(False)
        _fill(axes[i, j], region, colours)
        axes[i, j].scatter(grids[j].x[is_divergent], grids[i].x[is_divergent], **marks)
    if k == 1:  # with no pair to carry them, the marks go along the foot
        x, ax = grids[0].x[is_divergent], axes[0, 0]
        ax.scatter(x, np.full(len(x), 0.02), transform=ax.get_xaxis_transform(), **marks)
    _label(axes, columns, views)

    keys = list(zip(shares, colours, strict=True))[::-1] if k > 1 else []
    title = None if log_weights is None else f"ESS {1 / (weights @ weights):,.0f} of {n:,}"
    _legend(figure, keys, marks | {"label": divergent_label} if len(found) else None, title)
    if note:
        figure.supxlabel(textwrap.fill(note, int(12 * side)), fontsize="small")
    return figure


def _varying(columns: list[Column]) -> tuple[list[Column], str]:
    """The columns that vary, as integers if they are whole, and a note that tells of the rest."""
    varying, constants = [], []
    earlier: dict[str, np.ndarray] = {}
    for name, x in columns:
        mirror = re.sub(r"(\d+), (\d+)]$", r"\2, \1]", name)
        if mirror in earlier and np.array_equal(x, earlier[mirror]):
            continue
        earlier[name] = x
        rounding = 0 if x.dtype.kind in "iub" else _ROUNDINGS * float(jnp.finfo(x.dtype).eps)
        x = x.astype(float)
        require(bool(np.isfinite(x).all()), f"{name} holds NaN or infinite values")
        size = np.abs(x).max()
        if np.ptp(x) <= rounding * size:
            constants.append(f"{name} = {np.median(x):.6g}".replace(" ", "\N{NO-BREAK SPACE}"))
        else:  # large floats are whole only because they are rounded
            is_whole = size * rounding < 1 and size < 2**40 and (x == x.round()).all()
            varying.append((name, x.astype(np.int64) if is_whole else x))
    listed = ", ".join(constants[:_MOST_LISTED])
    if len(constants) > _MOST_LISTED:
        listed += f", and {len(constants) - _MOST_LISTED:,} more"
    require(bool(varying), f"there is nothing to draw, as no coordinate varies: {listed}")
    return varying, listed and f"Constant, so not drawn: {listed}"


def _marginal(ax: Axes, x: np.ndarray, weights: np.ndarray, view: tuple[float, float]) -> None:
    draw_marginal(ax, x, weights, view=view)
    ax.set(yticks=[], ylim=(0, 1.08 * ax.dataLim.y1))
    ax.spines[["left", "top", "right"]].set_visible(False)


def _shades(count: int) -> np.ndarray:
    """Tints of the first colour, from the palest."""
    from matplotlib.colors import to_rgb

    return 1 - np.outer(np.linspace(0.3, 0.75, count), 1 - np.array(to_rgb("C0")))


def _fill(ax: Axes, regions: Regions, colours: np.ndarray) -> None:
    """Each region whole, over the larger ones. Its outline shows it even if it is a sliver."""
    x, y, density, heights = regions
    for height, colour in zip(heights, colours, strict=True):
        filled = ax.contourf(x, y, density.T, [height, 2 * density.max()], colors=[colour])
        filled.set(edgecolor="C0", linewidth=0.7, antialiased=True)


def _label(axes: np.ndarray, columns: list[Column], views: list[tuple[float, float]]) -> None:
    """The same limits and ticks along each row and column, and names on the outer panels."""
    k = len(columns)
    for i, ((name, x), (low, high)) in enumerate(zip(columns, views, strict=True)):
        is_whole = x.dtype.kind == "i"
        margin = 0.04 * (high - low) + 0.5 * is_whole
        limits = low - margin, high + margin
        ticks, texts = _ticks(*limits, is_whole, 4 if k > 2 else 6)
        for ax in axes[i:, i]:
            ax.set_xticks(ticks, texts if ax is axes[-1, i] else [""] * len(ticks))
            ax.set_xlim(limits)
        for ax in axes[i, :i]:
            ax.set_yticks(ticks, texts if ax is axes[i, 0] else [""] * len(ticks))
            ax.set_ylim(limits)
        axes[-1, i].set_xlabel(name)
        axes[-1, i].tick_params("x", labelrotation=45 * (sum(map(len, texts)) > 10 and k > 1))
        axes[i, 0].set_ylabel(name if i else "")
    axes[0, 0].figure.align_labels()


def _ticks(low: float, high: float, is_whole: bool, most: int) -> tuple[np.ndarray, list[str]]:
    """Round values, each written in full, since a shared offset would run into the next panel."""
    from matplotlib.ticker import Formatter, MaxNLocator

    locator = MaxNLocator(most, steps=[1, 2, 5, 10], integer=is_whole)
    ticks = np.asarray(locator.tick_values(low, high))
    ticks = np.where(np.abs(ticks) < 1e-9 * (high - low), 0, ticks)
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    digits = max(5, 3 + int(np.log10(max(-low, high) / (high - low))))
    return ticks, [Formatter.fix_minus(f"{tick:.{digits}g}") for tick in ticks]


def _legend(
    figure: Figure, keys: list[tuple[float, Any]], marks: dict[str, Any] | None, title: str | None
) -> None:
    """In the empty corner, above the diagonal."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles: list[Any] = [
        Patch(facecolor=colour, edgecolor="C0", linewidth=0.7, label=f"{100 * share:g} % region")
        for share, colour in keys
    ]
    if marks:
        handles.append(Line2D([], [], ls="", marker=".", c=marks["color"], label=marks["label"]))
    if handles or title:
        size = max(10, 1.3 * figure.get_figwidth())  # a large figure is shrunk to fit a page
        place: Any = "upper right" if keys else "outside upper right"
        figure.legend(
            handles=handles,
            title=title,
            loc=place,
            frameon=False,
            fontsize=size,
            title_fontsize=size,
        )
