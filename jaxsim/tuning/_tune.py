"""Fitting the parameters of a family of proposals to a target."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax

from jaxsim._results.status import Result, Status
from jaxsim._runtime.arguments import (
    REAL,
    as_count,
    as_parameter,
    check_option,
    common_float,
    is_traced,
)
from jaxsim._runtime.bits import check_key
from jaxsim._runtime.failures import nan_unless
from jaxsim._tracing.entry import entry_point, entry_points
from jaxsim._tracing.staging import Staged, stage
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._targets import (
    Target,
    as_distribution,
    as_log_density,
    as_proposal,
    point_of,
)
from jaxsim.estimate._columns import as_integrand
from jaxsim.tuning._bound import BoundObjective
from jaxsim.tuning._descent import descend
from jaxsim.tuning._objective import Objective
from jaxsim.tuning._optimizers import Bundle, NaturalGradient, Optax, Optimizer
from jaxsim.tuning._weights import WeightObjective

OBJECTIVES = ("bound", "ess", "kl", "variance")

# The default optimisers factor a matrix with a row for each parameter.
_MOST_NATURAL_PARAMETERS = 256
_FEWEST_EFFECTIVE_DRAWS = 10  # a gradient from fewer is uncertain by over a third


@entry_points
class Tuned(Result):
    """What ``js.tune`` returns: ``params``, their ``proposal``, and its ``loss``.

    ``losses`` has the loss at each step, from that of ``init``; it is inf until there is a finite
    one. A run that settles after ``n_steps`` repeats its last loss from there on.

    >>> tuned = js.tune(key, lambda x: jnp.log(x) - x, js.Exponential, 0.001)
    >>> print(f"M falls from {jnp.exp(tuned.losses[0]):.0f} to {jnp.exp(tuned.loss):.3f}")
    M falls from 368 to 1.472
    """

    params: Any
    proposal: Distribution
    loss: Array
    losses: Array
    n_steps: Array
    status: Status
    _n_weights: int | None = eqx.field(static=True)

    def _doubts(self) -> list[str]:
        losses = np.asarray(self.losses, np.float64)
        span = max(1, losses.shape[-1] // 10)
        if self._n_weights is not None:
            worth = self._n_weights * np.exp(-np.median(losses[..., -span:], axis=-1)).min()
            if worth < _FEWEST_EFFECTIVE_DRAWS:
                return [
                    f"after tuning, {self._n_weights:,} draws are worth only {worth:.1f}, too few "
                    "to steer by; start nearer the target, raise n or steps, or use a richer family"
                ]
        if losses.shape[-1] < 2:
            return []
        earlier, later = losses[..., -2 * span : -span], losses[..., -span:]
        with np.errstate(invalid="ignore"):
            fall = np.median(earlier, axis=-1) - np.median(later, axis=-1)
            noise = np.diff(losses[..., -2 * span :]).std(axis=-1) / math.sqrt(span)
        if not (fall > 0.05 + 5 * np.nan_to_num(noise)).any():
            return []
        return [
            f"the loss was still falling after {losses.shape[-1]} steps; raise steps, or pass "
            "params as the init of another run"
        ]

    def __repr__(self) -> str:
        if is_traced(self):
            return "Tuned(traced)"
        params = eqx.tree_pformat(jax.tree.map(_Printed, self.params))
        return (
            f"Tuned(params={params}, loss={self.loss!s}, n_steps={self.n_steps!s}, "
            f"status={self.status})"
        )


class _Printed:
    """A leaf that shows its values without its dtype."""

    def __init__(self, leaf: Array) -> None:
        self.leaf = leaf

    def __repr__(self) -> str:
        return str(self.leaf)


@entry_point
def tune(
    key: Array,
    target: Target,
    family: Callable[[Any], Any],
    init: Any,
    *,
    objective: str = "bound",
    optimizer: Any = None,
    steps: int = 300,
    f: Callable[[Any], Any] | None = None,
    n: int = 2048,
) -> Tuned:
    """The member of ``family`` that is the best proposal for ``target``, by descent from ``init``.

    A step to invalid parameters, or from a finite bound to none, is taken back and shortened. The
    minimum found is a local one, and the result carries no derivative.

    For ``"bound"``, the default optimiser is a bundle method: it remembers the peaks of the ratio
    from earlier steps, and lowers the highest. A start with no finite bound is widened until it has
    one. The other objectives differentiate only the proposal's ``log_prob``, so all else may be
    discrete; they warn if the weights are worth under 10 draws. Above 256 parameters the default is
    Adam.

    Args:
        family: a function from parameters, any pytree of numbers like ``init``, to a proposal.
        objective: ``"bound"`` for log M, the cost of ``js.rejection``; ``"ess"`` for log(n / ESS)
            of ``js.importance``; ``"kl"`` for the divergence KL(target || proposal); or
            ``"variance"`` for that of the plain importance estimate of the mean of ``f``.
        optimizer: any optax optimiser. The default measures its steps by how far they move the
            proposal, so it needs no learning rate and serves for a rate as well as for its log.
        steps: the most values of the parameters to try, counting ``init``.
        n: the draws at each step.

    >>> gamma_2 = lambda x: jnp.log(x) - x
    >>> print(f"{js.tune(key, gamma_2, js.Exponential, 0.001).params:.3f}")
    0.500
    """
    check_key(key)
    check_option("objective", objective, OBJECTIVES)
    steps, n = as_count("steps", steps, minimum=1), as_count("n", n, minimum=64)
    if objective == "variance" and f is None:
        raise ValueError("objective='variance' needs f, the function whose mean is wanted")
    if objective != "variance" and f is not None:
        raise ValueError(f"objective={objective!r} does not use f; pass objective='variance'")
    _check_family(family)
    params = _as_params(init)
    staged, point = _stage_family(family, params)

    leaves, structure = jax.tree.flatten(point)
    shared = staged, as_log_density(target, point), (structure, *leaves), n
    problem: Objective
    if objective == "bound":
        is_law = hasattr(target, "sample") and hasattr(target, "log_prob")
        problem = BoundObjective(*shared, as_distribution(target, "target") if is_law else None)
    else:
        integrand = None if f is None else as_integrand("f", f, point)
        problem = WeightObjective(*shared, integrand, is_squared=objective != "kl")
    return _tune(key, problem, _optimizer(optimizer, problem, params, steps), params, steps).check()


def _check_family(family: Any) -> None:
    if not callable(family) or (hasattr(family, "log_prob") and not isinstance(family, type)):
        raise TypeError(
            "family must be a function from parameters to a distribution, such as "
            f"lambda rate: js.Exponential(rate), not {type(family).__name__}"
        )


def _as_params(init: Any) -> Any:
    dtype = common_float(init)
    params = jax.tree.map(lambda leaf: as_parameter("init", leaf, REAL, dtype), init)
    if not sum(leaf.size for leaf in jax.tree.leaves(params)):
        raise ValueError(f"init must hold at least one number to tune, got {init!r}")
    return params


def _stage_family(family: Callable[[Any], Any], params: Any) -> tuple[Staged, Any]:
    """The family as a pytree, and the shapes and dtypes of one of its draws."""
    points = []

    def proposal_of(params: Any) -> Distribution:
        proposal = as_proposal(family(params), "what family returns")
        points.append(point_of(proposal))
        return proposal

    return stage("family", proposal_of, params), points[0]


def _optimizer(optimizer: Any, objective: Objective, params: Any, steps: int) -> Optimizer:
    if optimizer is None:
        if sum(leaf.size for leaf in jax.tree.leaves(params)) <= _MOST_NATURAL_PARAMETERS:
            return NaturalGradient(steps) if objective.is_random else Bundle()
        import optax

        optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))
    return Optax(optimizer, objective, params)


@functools.partial(jax.jit, static_argnames="steps")
def _tune(key: Array, objective: Objective, optimizer: Optimizer, init: Any, steps: int) -> Tuned:
    objective, optimizer, init = lax.stop_gradient((objective, optimizer, init))
    params, loss, losses, n_steps, status = descend(key, objective, optimizer, init, steps)
    params, loss, losses = nan_unless((params, loss, losses), status.ok)
    n_weights = objective.n if objective.is_random else None
    return Tuned(params, objective.family(params), loss, losses, n_steps, status, n_weights)
