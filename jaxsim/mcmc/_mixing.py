"""Whether chains have mixed: the one verdict behind ``run``, ``expectation`` and ``summary``."""

from typing import Any

import jax
import numpy as np

# The limits that Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) recommend.
_MAX_RHAT = 1.01
_MIN_ESS = 400

# Every run gets a first look, at this many of its chains and draws, for gross failures only.
_GLANCE_CHAINS, _GLANCE_DRAWS, _GROSS_RHAT = 32, 100, 1.2

# An estimate gets a closer one. Thinned to this many, draws still show an ESS of 400.
_CLOSE_DRAWS = 4000
# Enough batch means to measure their variance within a quarter.
_BATCHES = 40

_UNMIXED_ADVICE = "run for longer, warm up for longer, or look for several modes"


def local_chains(by_chain: Any) -> np.ndarray:
    """The chains that this process holds, as a NumPy array."""
    if getattr(by_chain, "is_fully_addressable", True):
        return np.asarray(by_chain)
    return np.concatenate([shard.data for shard in by_chain.addressable_shards])


def first_look(samples: Any, is_offered: Any, batch_axes: int) -> list[str]:
    """Warnings of gross failures, from a thinned part of the draws."""
    stuck, unmixed = [], []
    for (name, leaf), offered in zip(
        named_leaves(samples), jax.tree.leaves(is_offered), strict=True
    ):
        draws = local_chains(leaf)
        if draws.shape[batch_axes + 1] < _GLANCE_DRAWS:
            return []
        # Chains and draws come first, and the axes of a vmap count as coordinates.
        draws = np.moveaxis(draws, (batch_axes, batch_axes + 1), (0, 1))[:_GLANCE_CHAINS]
        glance = draws[:, :: draws.shape[1] // _GLANCE_DRAWS]
        if _is_stuck(glance, offered).any() and _is_stuck(draws, offered).any():
            stuck.append((name, draws.dtype.kind == "f"))
        elif (_split_rhat(glance) > _GROSS_RHAT).any():
            unmixed.append(name)
    doubts = _stuck_messages(stuck)
    if unmixed:
        doubts.append(
            f"the chains have not mixed: R-hat is over {_GROSS_RHAT} for {_listed(unmixed)}; "
            f"see summary(), and {_UNMIXED_ADVICE}"
        )
    return doubts


def close_look(samples: Any, is_offered: Any) -> list[str]:
    """The verdict on quick forms of the diagnostics, which need no compiling."""
    ratios, sizes = [], []
    for leaf in jax.tree.leaves(samples):
        draws = local_chains(leaf)
        # Each chain keeps enough draws that R-hat's own noise is a quarter of its limit.
        stride = draws.shape[1] // max(_CLOSE_DRAWS // len(draws), 400)
        draws = draws[:, :: max(1, stride - 1) | 1]  # odd, for a chain that alternates
        ratios.append(_split_rhat(draws))
        sizes.append(_ess_by_batches(draws))
    return verdict(samples, is_offered, ratios, sizes)


def verdict(samples: Any, is_offered: Any, rhat: Any, ess: Any) -> list[str]:
    """Warnings, given an R-hat and an effective sample size for each coordinate."""
    ratios, sizes, draws = flat(rhat), flat(ess), jax.tree.map(local_chains, samples)
    is_stuck = flat(jax.tree.map(_is_stuck, draws, is_offered)) > 0
    if ((ratios <= _MAX_RHAT) & (sizes >= _MIN_ESS) & ~is_stuck).all():
        return []
    names = np.array(labels(jax.tree.map(lambda x: x[0, 0], draws)))
    is_float = flat(jax.tree.map(lambda x: np.full(x.shape[2:], x.dtype.kind == "f"), draws)) > 0
    varies = (
        flat(jax.tree.map(lambda x: (x != x[:1, :1]).any(axis=(0, 1)), draws)) > 0
    ) & ~is_stuck
    doubts = _stuck_messages(list(zip(names[is_stuck], is_float[is_stuck], strict=True)))
    if (is_unmixed := (ratios > _MAX_RHAT) & varies).any():
        doubts.append(
            f"the chains have not mixed: R-hat is over {_MAX_RHAT} for "
            f"{_listed(names[is_unmixed])}, up to {ratios[is_unmixed].max():.3f}; "
            + _UNMIXED_ADVICE
        )
    elif (is_short := ~(sizes >= _MIN_ESS) & varies).any():
        doubts.append(
            f"the effective sample size (ESS) is under {_MIN_ESS} for "
            f"{_listed(names[is_short])}, too few to trust the diagnostics; run for longer"
        )
    return doubts


def _is_stuck(draws: np.ndarray, is_offered: Any) -> np.ndarray:
    """Whether a chain is constant.

    A discrete coordinate may rightly be so in some chains, or in all if it was offered others.
    """
    if not (draws[:, 0] == draws[:, -1]).any():
        return np.zeros(draws.shape[2:], bool)
    is_constant = (draws == draws[:, :1]).all(axis=1)
    if draws.dtype.kind == "f":
        return is_constant.any(axis=0)
    is_certain = np.asarray(is_offered) & (draws[:, 0] == draws[:1, 0]).all(axis=0)
    return is_constant.all(axis=0) & ~is_certain


def _split_rhat(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    if half < 2:
        return np.full(draws.shape[2:], np.nan)
    halves = np.concatenate([draws[:, :half], draws[:, -half:]], dtype=np.float64)
    with np.errstate(all="ignore"):
        within = halves.var(axis=1).mean(axis=0)
        return np.sqrt(1 - 1 / half + halves.mean(axis=1).var(axis=0, ddof=1) / within)


def _ess_by_batches(draws: np.ndarray) -> np.ndarray:
    """The variance of the draws over that of their mean, which batch means show."""
    per_chain = -(-_BATCHES // len(draws))
    if not (length := draws.shape[1] // per_chain):
        return np.zeros(draws.shape[2:])
    batches = np.float64(draws[:, : per_chain * length]).reshape(-1, length, *draws.shape[2:])
    with np.errstate(all="ignore"):
        return len(batches) * batches.var(axis=(0, 1)) / batches.mean(axis=1).var(axis=0, ddof=1)


def _stuck_messages(stuck: list[tuple[str, bool]]) -> list[str]:
    messages = []
    if reals := [name for name, is_float in stuck if is_float]:
        messages.append(
            f"a chain is stuck: its draws of {_listed(reals)} are constant, so they estimate "
            "nothing; use a smaller scale or none, give every entry a block in gibbs, and pass "
            "integer=True to walk on integers"
        )
    if wholes := [name for name, is_float in stuck if not is_float]:
        messages.append(
            f"the draws of {_listed(wholes)} are constant: either that value is certain, or the "
            "chain is stuck; to tell which, update it in gibbs by its conditional, or by "
            "random_walk with a scale of about 1"
        )
    return messages


def named_leaves(tree: Any) -> list[tuple[str, Any]]:
    """The leaves with names such as ``mu`` and ``prior.scale``. A lone array is ``x``."""
    named = []
    for path, leaf in jax.tree.flatten_with_path(tree)[0]:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        named.append((name if name and not name[0].isdigit() else f"x{name}", leaf))
    return named


def labels(tree: Any) -> list[str]:
    return [
        f"{name}{list(index) or ''}"
        for name, leaf in named_leaves(tree)
        for index in np.ndindex(leaf.shape)
    ]


def flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(x)) for x in jax.tree.leaves(tree)], dtype=float)


def _listed(names: Any) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
