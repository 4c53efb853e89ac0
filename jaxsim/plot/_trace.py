"""Chains against time, in a panel for each coordinate or on one pair of axes."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsim._runtime.arguments import require
from jaxsim._tracing.entry import entry_point
from jaxsim.plot._canvas import MOST_COORDINATES, Axes, add_legend, coordinates, new_figure
from jaxsim.plot._columns import Column, columns_of, divergences, require_few
from jaxsim.plot._draws import draw_chains

_MOST_ROWS, _MOST_PANELS = 8, 32  # what a page holds
_MOST_NAMED_CHAINS = 10  # as many as there are colours in matplotlib's cycle


@entry_point
def trace(
    samples: Any,
    *,
    variables: str | Sequence[str] | None = None,
    name: str | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each chain against time, in a panel for each coordinate. Ticks mark the divergent steps.

    ``samples`` is a run, an array of shape ``(chains, n, ...)``, or a pytree of those.
    ``variables`` picks leaves or coordinates, such as ``"mu"`` or ``"z[3]"``. A chain has the same
    colour in every panel. It returns the first panel, whose ``figure.axes`` has them all. With
    over 32 coordinates, each variable has one panel, which shows its first ten.

    Up to ten coordinates share one panel, with a colour for each, if ``ax`` is given, or if they
    are one vector and ``variables`` is not given. ``name`` picks a variable for such a panel and
    names its axis, and ``label`` goes in the legend.

    >>> ax = js.plot.trace(js.random.normal(key, (4, 200)))
    >>> draws = {"mu": js.random.normal(key, (4, 200)), "z": js.random.normal(key, (4, 200, 2))}
    >>> [panel.get_ylabel() for panel in js.plot.trace(draws).figure.axes]
    ['mu', 'z[0]', 'z[1]']
    >>> js.plot.trace(draws, variables="z[1]").get_ylabel()
    'z[1]'
    """
    require(name is None or variables is None, "name and variables both pick; pass one of them")
    vector = _one_variable(samples, name) if variables is None else None
    columns = list(vector[1].items()) if vector else columns_of(samples, variables)
    is_one_colour = label is not None and len(columns) == 1
    if ax is None and not is_one_colour and not (vector and len(columns) > 1):
        return _in_panels(samples, columns, label)
    require_few(columns, MOST_COORDINATES, "one panel")
    ax = draw_chains(ax, columns, label, lambda chain: chain, linewidth=0.6)
    title = columns[0][0] if len(columns) == 1 else "value"
    ax.set(xlabel="draw", ylabel=vector[0] if vector else title)
    if _mark_divergences(ax, samples, columns[0][1].shape[1]):
        add_legend(ax)
    return ax


def _one_variable(samples: Any, name: str | None) -> tuple[str, dict[str, np.ndarray]] | None:
    """The samples as ``density`` reads them, if they are one number or one short vector."""
    if name is not None:
        return coordinates(samples, name)
    with contextlib.suppress(TypeError, ValueError):  # ``columns_of`` names any real mistake
        return coordinates(samples, None)
    return None


def _in_panels(samples: Any, columns: list[Column], label: str | None) -> Axes:
    panels = _by_panel(columns)
    count, (n_chains, n) = len(panels), columns[0][1].shape
    across = -(-count // _MOST_ROWS)
    down = -(-count // across)
    figure = new_figure((3.2 + 3.6 * across, 1 + 1.15 * down) if count > 1 else None)
    from matplotlib import colormaps, rcParams
    from matplotlib.lines import Line2D

    spec, first = figure.add_gridspec(down, across), None
    for i, (title, own) in enumerate(panels.items()):
        ax = figure.add_subplot(spec[i % down, i // down], sharex=first)
        first = first or ax
        if n_chains > _MOST_NAMED_CHAINS:
            ax.set_prop_cycle(color=colormaps["turbo"](np.linspace(0, 1, n_chains)))
        else:  # so that each coordinate of a shared panel starts with the first colour again
            ax.set_prop_cycle(rcParams["axes.prop_cycle"][:n_chains])
        for column in own:
            draw_chains(ax, [column], None, lambda chain: chain, linewidth=0.6)
        marks = _mark_divergences(ax, samples, n)
        is_lowest = i % down == down - 1 or i == count - 1
        ax.set(xlabel="draw" if is_lowest else "", ylabel=title, xmargin=0.01)
        ax.tick_params(labelbottom=is_lowest)
    figure.align_ylabels()
    # The lines themselves are too thin and faint to tell apart in a legend.
    named = ax.lines[:n_chains] if 1 < n_chains <= _MOST_NAMED_CHAINS else []
    keys = [Line2D([], [], color=x.get_color(), label=f"chain {i}") for i, x in enumerate(named)]
    if (handles := [*keys, *marks]) or label:
        style: dict[str, Any] = {"frameon": False, "handlelength": 1.2, "columnspacing": 1.2}
        figure.legend(handles=handles, title=label, loc="outside lower center", ncols=5, **style)
    return figure.axes[0]


def _by_panel(columns: list[Column]) -> dict[str, list[Column]]:
    """A panel for each coordinate, or if they are too many, for the first few of each variable."""
    if len(columns) <= _MOST_PANELS:
        return {column[0]: [column] for column in columns}
    variables: dict[str, list[Column]] = {}
    for column in columns:
        variables.setdefault(column[0].partition("[")[0], []).append(column)
    require_few([own[0] for own in variables.values()], _MOST_PANELS, "a trace plot")
    most = MOST_COORDINATES
    return {
        name if len(own) <= most else f"{name}\n({most} of {len(own):,})": own[:most]
        for name, own in variables.items()
    }


def _mark_divergences(ax: Axes, samples: Any, n: int) -> list[Any]:
    """Ticks along the foot of the axes, if any step diverged. ``ax.lines`` keeps to the chains."""
    found, label = divergences(samples)
    if not len(found):
        return []
    style: dict[str, Any] = {"marker": "|", "color": "k", "linewidths": 0.8, "zorder": 3}
    foot = np.full(len(found), 0.03)
    return [ax.scatter(found % n, foot, transform=ax.get_xaxis_transform(), label=label, **style)]
