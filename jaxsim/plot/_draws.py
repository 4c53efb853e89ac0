"""Pictures of draws: their law, their order in a chain, and the lattice of a generator."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxsim import diagnostics
from jaxsim._core.arguments import as_count
from jaxsim._core.status import Result
from jaxsim._programs.entry import entry_point
from jaxsim.distributions._targets import Target
from jaxsim.estimate._weighted import WeightedSamples
from jaxsim.mcmc._chains import Chains
from jaxsim.plot._canvas import Axes, axes_or_new, bulk, log_density_at, on_host, one_run
from jaxsim.random._lcg import LCG

_GRID = 1024
_MOST_BARS = 200


@entry_point
def density(
    samples: Any,
    target: Target | None = None,
    *,
    log_weights: ArrayLike | None = None,
    bins: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram and a kernel estimate of scalar draws, against the density of ``target``.

    ``samples`` is an array, or a result that has ``samples``; ``WeightedSamples`` count by their
    weights. Integers get a bar each. Far outliers are left out of view. A target that is a function
    is scaled to have the same mass in view as the draws.

    >>> ax = js.plot.density(js.Gamma(3.0).sample(key, 5000), js.Gamma(3.0))
    """
    x, weights = _weighted_points(samples, log_weights)
    low, high = bulk(x.astype(float), weights)
    weights = np.full(len(x), 1 / len(x)) if weights is None else weights
    ess = 1 / np.square(weights).sum()
    is_count = x.dtype.kind in "iub" and high - low < _MOST_BARS and bins is None
    if is_count:
        edges = np.arange(np.ceil(low), np.floor(high) + 2) - 0.5
    else:
        count = int(np.clip(3 * ess ** (1 / 3), 8, 100)) if bins is None else bins
        edges = np.linspace(low, high, as_count("bins", count, minimum=1) + 1)
        if x.dtype.kind in "iub":  # or some bars would hold one more integer than others
            edges = np.arange(low - 0.5, high + (step := np.ceil(edges[1] - low)), step)
    mass = np.histogram(x.astype(float), edges, weights=weights)[0]

    ax = axes_or_new(ax)
    ax.stairs(mass / np.diff(edges), edges, fill=True, alpha=0.35, label="draws")
    grid = np.linspace(edges[0], edges[-1], _GRID + 1)
    if not is_count:
        ax.plot(_centres(grid), _kernel_estimate(x, weights, ess, grid), label="kernel estimate")
    if target is not None:
        points = _centres(edges if is_count else grid)
        points = np.unique(points.round().astype(int)) if x.dtype.kind in "iub" else points
        heights = log_density_at(target, points)
        if not hasattr(target, "log_prob"):
            spacing = (edges[-1] - edges[0]) / len(points)
            heights -= np.logaddexp.reduce(heights) + np.log(spacing / mass.sum())
        ax.plot(points, np.exp(heights), "k." if is_count else "k", linewidth=1, label="target")
    # A pole would flatten all else.
    ax.set_ylim(0, min(ax.get_ylim()[1], 2 * (mass / np.diff(edges)).max()))
    ax.set(xlabel="x", ylabel="probability" if is_count else "density")
    ax.legend(frameon=False)
    return ax


def _weighted_points(samples: Any, log_weights: Any) -> tuple[np.ndarray, np.ndarray | None]:
    if isinstance(samples, WeightedSamples) and log_weights is None:
        log_weights = samples.log_weights
    layout, axes = "numbers", 2
    if isinstance(samples, Result) and hasattr(samples, "samples"):
        axes = 2 if isinstance(samples, Chains) else 1
        samples = one_run(samples, type(samples), "a sampler").samples
    x = on_host("samples", samples, axes, layout).ravel()
    if not np.isfinite(x).all():
        raise ValueError("samples holds NaN or infinite values")
    if log_weights is None:
        return x, None
    logs = on_host("log_weights", log_weights, 2, layout).ravel().astype(float)
    if len(logs) != len(x) or not np.isfinite(logs.max()):
        raise ValueError("log_weights needs one value for each sample, none NaN and not all -inf")
    return x, np.exp(logs - np.logaddexp.reduce(logs))


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


def _kernel_estimate(x: np.ndarray, weights: np.ndarray, ess: float, grid: np.ndarray) -> Any:
    """A binned Gaussian estimate. It reflects at the ends, where a support may stop."""
    from scipy import ndimage

    step = grid[1] - grid[0]
    mass = np.histogram(x.astype(float), grid, weights=weights)[0]
    quartiles = np.searchsorted(mass.cumsum(), mass.sum() * np.array([0.25, 0.75]))
    # Half of Silverman's rule of thumb, which blurs separate modes together.
    bandwidth = 0.45 * np.diff(quartiles)[0] / 1.34 * ess**-0.2
    return ndimage.gaussian_filter1d(mass, max(bandwidth, 1), mode="reflect") / step


@entry_point
def trace(samples: Any, *, ax: Axes | None = None) -> Axes:
    """Each chain against time. ``samples`` is a scalar run, or has shape ``(chains, n)``.

    >>> ax = js.plot.trace(js.random.normal(key, (4, 200)))
    """
    draws = _as_chains(samples)
    ax = axes_or_new(ax)
    ax.plot(draws.T, linewidth=0.6, alpha=0.8)
    ax.set(xlabel="draw", ylabel="x")
    return ax


@entry_point
def autocorrelation(samples: Any, max_lag: int = 50, *, ax: Axes | None = None) -> Axes:
    """The autocorrelation of each chain, in the band where 95 % of independent draws would put it.

    >>> ax = js.plot.autocorrelation(js.random.normal(key, (4, 200)))
    """
    draws = _as_chains(samples)
    n = draws.shape[1]
    max_lag = min(as_count("max_lag", max_lag), n - 1)
    ax = axes_or_new(ax)
    for chain in draws:
        ax.plot(diagnostics.autocorrelation(chain, max_lag), ".-", linewidth=0.8, markersize=3)
    ax.axhspan(-1.96 / n**0.5, 1.96 / n**0.5, color="0.85", zorder=0)
    ax.set(xlabel="lag", ylabel="autocorrelation")
    return ax


def _as_chains(samples: Any) -> np.ndarray:
    if isinstance(samples, Result) and hasattr(samples, "samples"):
        samples = one_run(samples, type(samples), "a sampler").samples
    return np.atleast_2d(on_host("samples", samples, 2, "of shape (chains, n) or (n,)"))


@entry_point
def lattice(
    lcg: LCG, seed: Any = 1, n: int = 5000, *, dim: int = 2, ax: Axes | None = None
) -> Axes:
    """``n`` overlapping pairs of a generator's uniforms; or, with ``dim=3``, triples on 3-D axes.

    >>> ax = js.plot.lattice(js.LCG(137, 187, 256))
    """
    if not isinstance(lcg, LCG):
        raise TypeError(f"lcg must be a js.LCG, not {type(lcg).__name__}")
    dim, n = as_count("dim", dim, minimum=2, maximum=3), as_count("n", n, minimum=1)
    if ax is not None and (ax.name == "3d") != (dim == 3):
        raise ValueError("dim=3 goes with axes made with projection='3d', and dim=2 with others")
    u = on_host("the uniforms", lcg.uniform(seed, n + dim - 1), 1, "one stream")
    ax = axes_or_new(ax, projection="3d" if dim == 3 else None)
    points = np.unique(np.lib.stride_tricks.sliding_window_view(u, dim), axis=0)
    ax.plot(*points.T, ".", markersize=np.clip(80 / len(points) ** 0.5, 1, 6))
    for axis, label in zip("xyz"[:dim], ("u[i]", "u[i + 1]", "u[i + 2]"), strict=False):
        ax.set(**{f"{axis}label": label, f"{axis}lim": (0, 1)})
    ax.set_aspect("equal")
    return ax
