"""Fitting the parameters of a family of proposals to a target."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
from jax import Array, lax

from jaxsim._results.caveats import Caveat
from jaxsim._results.result import Result, with_fields
from jaxsim._results.status import Status
from jaxsim._runtime.arguments import (
    as_count,
    check_option,
)
from jaxsim._runtime.bits import check_key, fold_in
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
from jaxsim.tuning._bound import BoundObjective, Cuts
from jaxsim.tuning._descent import descend
from jaxsim.tuning._implicit import Found, with_derivative
from jaxsim.tuning._information import MOST_DENSE
from jaxsim.tuning._objective import Objective
from jaxsim.tuning._optimizers import Bundle, NaturalGradient, Optax, Optimizer
from jaxsim.tuning._parameters import Settings, split
from jaxsim.tuning._weights import WeightObjective

OBJECTIVES = ("bound", "ess", "kl", "variance")

# With fewer numbers, LLVM's optimiser takes several times as long as it saves in a run.
_LITTLE_WORK = 2**21
_FEWEST_EFFECTIVE_DRAWS = 10  # a gradient from fewer is uncertain by over a third
_DRAWS_PER_PARAMETER = 2  # a full factor is found with about one, and lost with half of one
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
    _n_params: int = eqx.field(static=True, default=1)
    # The leaves of params that could not come out of jit, such as a module's functions.
    _settings: Settings | None = eqx.field(static=True, default=None)

    if not TYPE_CHECKING:  # which would allow any attribute

        def __getattribute__(self, name: str) -> Any:
            value = super().__getattribute__(name)
            return self._settings.restore(value) if name == "params" and self._settings else value

    def _find_caveats(self) -> list[Caveat]:
        losses, caveats = readable(self.losses), []
        xp, steps = namespace(losses), losses.shape[-1]
        span = max(1, steps // 10)
        later = xp.median(losses[..., -span:], axis=-1)
        if self._n_weights is not None:
            worth = self._n_weights * xp.exp(-later)
            caveats.append(_too_few(self._n_weights, worth, self._n_params))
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


def _too_few(n: int, worth: Array, n_params: int) -> Caveat:
    """The warning that the weights cannot steer, with the remedy for so many parameters."""
    enough = _DRAWS_PER_PARAMETER * n_params
    remedy = "by; start nearer the target, raise n or steps, or use a richer family"
    if n < enough:
        remedy = f"{n_params:,} parameters; raise n to {enough:,}, or use a family with fewer"
    message = f"after tuning, {n:,} draws are worth only {{worth:.1f}}, too few to steer {remedy}"
    return Caveat.of(
        message, worth < max(_FEWEST_EFFECTIVE_DRAWS, min(n, n_params) / 16), worth=worth
    )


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
    minimum found is a local one.

    For ``"bound"``, the default optimiser is a bundle method: it remembers the peaks of the ratio
    from earlier steps, and lowers the highest. A start with no finite bound is widened until it has
    one. The other objectives differentiate only the proposal's ``log_prob``, so all else may be
    discrete; they warn if the weights are worth too few draws to steer by. Above 256 parameters,
    the default forms no matrix, and ``"bound"`` first tries the optimum of ``"kl"``.

    ``params``, ``proposal`` and ``loss`` have the first derivatives of the optimum, in whatever the
    target, ``f`` or the family closes over. ``init``, and a change of ``params`` that leaves the
    proposal the same, get 0. A moving support or jump raises an error, as do the ``params`` of a
    family with over 512. The derivative is NaN if the run failed or stopped short of the optimum,
    if fresh weights are worth under 1,000 draws, or if a peak of the ratio is on a corner that
    cannot be followed. That of ``params`` is also NaN if the optimum is flat, or the peak a ridge.

    Args:
        family: a function from parameters, any pytree of numbers like ``init``, to a proposal.
        init: the first parameters. Of an Equinox module, only the float arrays are tuned, less any
            that Paramax marks as not trainable; ``family`` and ``params`` get the whole module.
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
    return _tune_family(key, target, family, init, objective, optimizer, steps, f, n)


def _tune_family(
    key: Array,
    target: TargetLike,
    family: Callable[[Any], Any],
    init: Any,
    objective: str,
    optimizer: Any,
    steps: int,
    f: Callable[[Any], Any] | None,
    n: int,
) -> Tuned:
    params, fixed = split(init)
    staged, point = _stage_family(lambda params: family(eqx.combine(params, fixed)), params)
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
    tuned, cuts = watched(run, work, *given, steps=steps)
    found = Found(tuned.params, tuned.proposal, tuned.loss, tuned.losses)
    found = with_derivative(found, cuts, key, problem)
    arrays, settings = Settings.take(eqx.combine(found.params, fixed))
    fields = found._replace(params=arrays)._asdict()
    return read.report(with_fields(tuned, **fields, _settings=settings))


def _check_family(family: Any) -> None:
    if not callable(family) or has_density(family):
        raise TypeError(
            "family must be a function from parameters to a distribution, such as "
            f"lambda rate: js.Exponential(rate), not {type(family).__name__}"
        )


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
        return NaturalGradient(steps) if objective.is_random else Bundle()
    return Optax(optimizer, objective, params)


@functools.partial(jax.jit, static_argnames="steps")
def _tune(
    key: Array, objective: Objective, optimizer: Optimizer, init: Any, steps: int
) -> tuple[Tuned, Cuts | None]:
    """The result, and the peaks that a derivative of the least bound would need."""
    objective, optimizer, init = lax.stop_gradient((objective, optimizer, init))
    hint = None
    if isinstance(optimizer, Bundle) and size_of(init) > MOST_DENSE:
        # A step finds a few peaks, which say too little about so many parameters. Weights say more.
        shared = objective.family, objective.log_target, objective.layout, objective.n
        weights = WeightObjective(*shared, None, is_squared=False)
        hint = descend(fold_in(key, steps), weights, NaturalGradient(steps), init, steps).answer
    end = descend(key, objective, optimizer, init, steps, hint)
    params, loss, losses = nan_unless((end.answer, end.loss, end.losses), end.status.ok)
    n_weights, cuts = (objective.n, None) if objective.is_random else (None, end.evidence)
    proposal = objective.family(params)
    return Tuned(
        params, proposal, loss, losses, end.step, end.status, n_weights, size_of(init)
    ), cuts


_tune_unoptimized = jax.jit(
    _tune, static_argnames="steps", compiler_options={"xla_backend_optimization_level": 0}
)
