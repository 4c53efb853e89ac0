"""Teaching a flow the shape of one part of a target, by Adam."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsim._runtime.bits import lane_indices, random_block
from jaxsim._runtime.host import choose, namespace, scan, while_loop
from jaxsim._runtime.vectors import matmul
from jaxsim._spaces.layout import split_like
from jaxsim.distributions._fitted import DEGREES
from jaxsim.distributions._flow import PLACES, Flow
from jaxsim.random._inversion import to_normal
from jaxsim.targets._climb import Evaluate
from jaxsim.tuning._path_gradient import pass_through, path_gradient

# The sizes and rates were chosen on the targets of the benchmark, and on as many others.
BATCH, _STEPS_PER_ROUND = 64, 25
DRAWS_PER_ROUND = BATCH * _STEPS_PER_ROUND
MOST_ROUNDS, _FEWEST_ROUNDS = 120, 6
_ROUNDS_PER_SPREAD = 250  # for each unit in the standard deviation of the log weights
_RATE, _WARM_UP, _MOMENTUM, _MEMORY = 0.02, 30, 0.9, 0.99
_MOST_COPIES, _MIXED_UNITS = 32, 8
# Some draws have wider noise for the parents, and their weights undo only the root of that. So the
# tails, which decide the importance weights, count for more than their mass.
_WIDE_SHARE, _TAIL_POWER = 0.25, 0.5
# The weights that steer are the importance weights, flattened until their logs have this spread.
# Even weights minimise KL(flow || target), which leaves the tails light; full ones minimise the
# reverse, but are too noisy until the fit is good.
_STEERING_SPREAD = 0.25
_SETBACK, _REGAIN = 0.6, 1.05
_EXACT = 0.03  # a spread that costs a thousandth of the draws


def blank_flow(centre: Array, factor: Array, bends: Array) -> Flow:
    """The normal law, with layers that do nothing yet. See ``parents_first`` for the rest."""
    xp, size = namespace(centre, factor), len(centre)
    rank, copies = np.arange(size), min(size, _MOST_COPIES)
    logs = xp.log(bends + bends[0] / 50)  # the parents end at the widest gap among the large bends
    last_parent = xp.argmax(logs - xp.append(logs[1:], logs[-1]))
    leads, is_even, is_early = rank <= last_parent, rank % 2 == 0, rank < size // 2
    is_read = xp.stack([leads, is_even, ~is_even, ~is_early, is_early, leads])

    # The first units each copy one coordinate, and the others mix them all.
    units = np.arange(copies + _MIXED_UNITS)[:, None]
    counts = is_read.sum(axis=1)[:, None, None]
    is_copy = units < xp.minimum(counts, copies)
    picks = (is_read.cumsum(axis=1)[:, None] - 1 == units) & is_read[:, None]
    mixes = np.random.default_rng(0).normal(size=(len(PLACES), len(units), size + 1))
    weights = xp.where(is_copy, picks, mixes[..., :-1] / xp.sqrt(xp.maximum(counts, 1)))
    inner = xp.concatenate([weights, xp.where(is_copy, 0, mixes[..., -1:])], axis=-1)
    skews = xp.zeros((len(PLACES), size), centre.dtype)
    outer = xp.zeros((len(PLACES), 2 * size, 3 * len(units)), centre.dtype)
    return Flow(centre, factor, skews, inner.astype(centre.dtype), outer, is_read)


def _rates(flow: Flow) -> np.ndarray:
    """For each number. A sum of many terms moves as the root of their number."""
    size, units = len(flow.centre), flow.inner.shape[1]
    outer = 3 / math.sqrt(units * max(1, size / 10)) * np.repeat([1, 0.5], size)[:, None]
    rates = 1, np.where(np.eye(size), 1, 0.6 / size**0.5), 1, 3 / size**0.5, outer
    parts = [np.broadcast_to(rate, x.shape).ravel() for rate, x in zip(rates, flow, strict=False)]
    return _RATE * np.concatenate(parts).astype(flow.centre.dtype)


@functools.partial(jax.jit, static_argnames=("size", "dtype"))
def _normals(key: Array, index: Array, size: int, dtype: np.dtype) -> Array:
    slots = lane_indices((_STEPS_PER_ROUND, size + DEGREES, BATCH))
    return to_normal(random_block(key, index, slots), dtype)


def normals_of_round(xp: Any, key: Array, index: Any, like: Array) -> Array:
    """Batches of columns for ``widened``, for points like this vector."""
    return xp.asarray(_normals(key, xp.uint32(index), len(like), like.dtype))


class _Adam(NamedTuple):
    flow: Flow
    steps: Array
    mean: Array
    square: Array


def _ascend(old: _Adam, gradients: tuple[Array, ...], rates: Array) -> _Adam:
    xp, flow, steps = namespace(*gradients), old.flow, old.steps + 1
    gradient = xp.concatenate([x.ravel() for x in gradients])
    # One wild batch must not fill the memory, so a gradient is cut to twice the usual length.
    usual, length = old.square.sum() / (1 - _MEMORY**steps), matmul(gradient, gradient)
    cut = xp.where(usual > 0, xp.minimum(1, 2 * xp.sqrt(usual / length)), 1)
    gradient = xp.where(xp.isfinite(length), cut * gradient, 0)
    mean = _MOMENTUM * old.mean + (1 - _MOMENTUM) * gradient
    square = _MEMORY * old.square + (1 - _MEMORY) * gradient * gradient
    ramp = xp.minimum(steps / _WARM_UP, 1) * xp.sqrt(1 - _MEMORY**steps)
    shift, turn, *others = split_like(ramp * rates * mean / (xp.sqrt(square) + 1e-8), [*flow[:-1]])
    changes = matmul(flow.factor, shift), matmul(flow.factor, turn), *others
    moved = (x + change for x, change in zip(flow, changes, strict=False))
    return _Adam(Flow(*moved, flow.is_read), steps, mean, square)  # type: ignore[call-arg]


def _spread(logs: Array, is_usable: Array) -> Array:
    xp, count = namespace(logs), is_usable.sum(axis=-1, keepdims=True, dtype=logs.dtype)
    logs = xp.where(is_usable, logs, 0)
    gaps = xp.where(is_usable, logs - logs.sum(axis=-1, keepdims=True) / count, 0)
    return xp.sqrt((gaps * gaps).sum(axis=-1) / count[..., 0])


def _step(
    evaluate: Evaluate, widths: Array, rates: Array, adam: _Adam, normals: Array
) -> tuple[_Adam, Any]:
    """It also returns the spread of the log weights, and the share of the draws they are worth."""
    xp, flow = namespace(normals), adam.flow
    is_wide = np.arange(BATCH) < _WIDE_SHARE * BATCH
    noise = normals[:-DEGREES] * xp.where(is_wide, widths, 1)
    passage = pass_through(flow, noise)
    values, gradients = evaluate(flow.centre + matmul(passage.points.T, flow.factor.T))
    pushes = matmul(flow.factor.T, gradients.T) - passage.scores
    logs = (values - values.max()) + passage.log_jacobians + (noise * noise).sum(axis=0) / 2
    is_usable = xp.isfinite(logs) & xp.isfinite(pushes).all(axis=0)

    spread = _spread(logs, is_usable & ~is_wide)
    log_odds = (noise**2 * (1 - widths**-2) / 2 - xp.log(widths)).sum(axis=0)
    log_excess = xp.logaddexp(math.log1p(-_WIDE_SHARE), math.log(_WIDE_SHARE) + log_odds)
    steering = xp.minimum(1, _STEERING_SPREAD / spread) * logs - _TAIL_POWER * log_excess
    steering = xp.where(is_usable, steering, -np.inf)
    steering = xp.exp(steering - steering.max())
    pushes = xp.where(is_usable, pushes * (steering / steering.sum()), 0)

    logs = xp.where(is_usable & ~is_wide, logs, -np.inf)
    weights = xp.exp(logs - logs.max())
    share = xp.nan_to_num(weights.sum() ** 2 / (weights * weights).sum() / np.sum(~is_wide).item())
    return _ascend(adam, path_gradient(flow, passage, pushes), rates), (spread, share)


class _Training(NamedTuple):
    round: Any
    progress: Array
    caution: Array  # the share of the rate that is left after the setbacks
    adam: _Adam
    best: _Adam
    best_share: Array
    losses: Array


@jax.jit
def train(key: Array, evaluate: Evaluate, flow: Flow, bends: Array) -> tuple[Flow, Array, Any]:
    """The trained flow, log(draws / effective draws) in each round, and the number of steps.

    The rate falls to 0 along a line, and the worse the fit is, the more slowly.
    """
    xp, dtype, rates = namespace(*flow), flow.centre.dtype, _rates(flow)
    widths = 1 + bends[:, None] / xp.linalg.norm(bends)

    def advance(now: _Training) -> _Training:
        step = functools.partial(
            _step, evaluate, widths, rates * (now.caution * (1 - now.progress))
        )
        normals = normals_of_round(xp, key, now.round, flow.centre)
        adam, (spreads, shares) = scan(xp, step, now.adam, normals)
        spread, share = xp.nan_to_num(spreads, nan=np.inf).mean(), shares.mean()
        # The round is credited to the flow that began it, since its last steps may have gone wrong.
        best, best_share = choose(share > now.best_share, (now.adam, share), tuple(now[4:6]))
        # A step may be too long, and gradients do not show a wall or a jump.
        is_setback = share < _SETBACK * best_share
        is_exact = (now.round == 0) & (spreads[0] < _EXACT) & (shares[0] > 0.99)
        adam, share = choose(is_setback | is_exact, (best, best_share), (adam, share))
        caution = xp.where(is_setback, now.caution / 2, xp.minimum(1, _REGAIN * now.caution))
        rounds = xp.clip(_ROUNDS_PER_SPREAD * spread, _FEWEST_ROUNDS, MOST_ROUNDS)
        progress = xp.where(is_exact, 1, now.progress + 1 / rounds)
        losses = xp.where(np.arange(MOST_ROUNDS) >= now.round, -xp.log(share), now.losses)
        return _Training(now.round + 1, progress, caution, adam, best, best_share, losses)

    def goes_on(now: _Training) -> Array:
        return (now.progress < 1) & (now.round < MOST_ROUNDS)

    zero, zeros, losses = (xp.zeros(shape, dtype) for shape in ((), len(rates), MOST_ROUNDS))
    adam = _Adam(flow, zero, zeros, zeros)
    last = while_loop(xp, goes_on, advance, _Training(0, zero, zero + 1, adam, adam, zero, losses))
    return last.adam.flow, last.losses, last.round * _STEPS_PER_ROUND
