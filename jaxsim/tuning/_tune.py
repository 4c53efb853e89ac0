"""Fitting the parameters of a family of proposals to a target."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import Array, lax

from jaxsim._results.caveats import Caveat
from jaxsim._results.result import Result
from jaxsim._results.status import Status
from jaxsim._runtime.arguments import (
    REAL,
    as_count,
    as_parameter,
    check_option,
    common_float,
)
from jaxsim._runtime.bits import check_key
from jaxsim._runtime.failures import nan_unless
from jaxsim._runtime.host import namespace, readable
from jaxsim._spaces.layout import size_of
from jaxsim._tracing.ahead import may_compile_ahead
from jaxsim._tracing.entry import entry_point, entry_points
from jaxsim._tracing.staging import Staged, stage
from jaxsim._tracing.watching import watched
from jaxsim.distributions._adapter import as_proposal, has_density
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._pointwise import point_of
from jaxsim.targets._integrand import as_integrand
from jaxsim.targets._target import TargetLike, as_target
from jaxsim.tuning._bound import BoundObjective
from jaxsim.tuning._descent import descend
from jaxsim.tuning._objective import Objective
from jaxsim.tuning._optimizers import Bundle, NaturalGradient, Optax, Optimizer
from jaxsim.tuning._weights import WeightObjective

OBJECTIVES = ("bound", "ess", "kl", "variance")

# The default optimisers factor a matrix with a row for each parameter.
_MOST_NATURAL_PARAMETERS = 256
# With fewer numbers, LLVM's optimiser takes several times as long as it saves in a run.
_LITTLE_WORK = 2**21
_FEWEST_EFFECTIVE_DRAWS = 10  # a gradient from fewer is uncertain by over a third
_LEAST_FALL = 0.05  # the loss is a log, so this is 5 % of the cost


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

    def _find_caveats(self) -> list[Caveat]:
        losses, caveats = readable(self.losses), []
        xp, steps = namespace(losses), losses.shape[-1]
        span = max(1, steps // 10)
        later = xp.median(losses[..., -span:], axis=-1)
        if self._n_weights is not None:
            message = (
                f"after tuning, {self._n_weights:,} draws are worth only {{worth:.1f}}, too few to "
                "steer by; start nearer the target, raise n or steps, or use a richer family"
            )
            worth = self._n_weights * xp.exp(-later)
            caveats.append(Caveat.of(message, worth < _FEWEST_EFFECTIVE_DRAWS, worth=worth))
        if steps < 2:
            return caveats
        fall = xp.median(losses[..., -2 * span : -span], axis=-1) - later
        noise = xp.diff(losses[..., -2 * span :]).std(axis=-1) / math.sqrt(span)
        message = (
            f"the loss was still falling after {steps} steps; raise steps, or pass params as the "
            "init of another run"
        )
        is_falling = fall > _LEAST_FALL + 5 * xp.nan_to_num(noise)
        return [*caveats, Caveat.of(message, is_falling).unless(*caveats)]

    def _shown(self) -> dict[str, Any]:
        return {"params": self.params, "loss": self.loss, "n_steps": self.n_steps}


@entry_point
def tune(
    key: Array,
    target: TargetLike,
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

    read = as_target(target, point)
    shared = staged, read.log_density, read.layout, n
    problem: Objective
    if objective == "bound":
        problem = BoundObjective(*shared, read.law)
    else:
        integrand = None if f is None else as_integrand("f", f, point)
        problem = WeightObjective(*shared, integrand, is_squared=objective != "kl")
    optimizer = _optimizer(optimizer, problem, params, steps)
    work = steps * n * read.log_density.width
    given = key, problem, optimizer, params
    is_brief = work < _LITTLE_WORK and not problem.is_random  # a random one takes all its steps
    run = _tune_unoptimized if is_brief and may_compile_ahead(given) else _tune
    return read.report(watched(run, work, *given, steps=steps))


def _check_family(family: Any) -> None:
    if not callable(family) or has_density(family):
        raise TypeError(
            "family must be a function from parameters to a distribution, such as "
            f"lambda rate: js.Exponential(rate), not {type(family).__name__}"
        )


def _as_params(init: Any) -> Any:
    dtype = common_float(init)
    params = jax.tree.map(lambda leaf: as_parameter("init", leaf, REAL, dtype), init)
    if not size_of(params):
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
        if size_of(params) <= _MOST_NATURAL_PARAMETERS:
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


_tune_unoptimized = jax.jit(
    _tune, static_argnames="steps", compiler_options={"xla_backend_optimization_level": 0}
)
