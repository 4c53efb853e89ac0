"""Bayes' rule."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxsim._runtime.settings import full_precision
from jaxsim._tracing.entry import entry_point
from jaxsim._tracing.mistakes import sum_of_logs
from jaxsim.distributions._adapter import has_density, log_prob_of_point, support_of
from jaxsim.distributions._base import Distribution


@entry_point
def posterior(prior: Any, log_likelihood: Callable[[Any], Any]) -> Callable[[Any], Array]:
    """Bayes' rule: the target whose log density is that of ``prior`` plus ``log_likelihood``.

    ``log_likelihood`` maps one point to a number, or to an array with a term for each independent
    observation. It is ignored where the prior is zero. If the prior is normalised, the
    ``log_normalizer`` of the target is the log marginal likelihood.

    >>> prior, data = js.Normal(0, 1), jnp.array([0.5, 1.5, 2.0])
    >>> target = js.posterior(prior, lambda mean: js.Normal(mean, 1).log_prob(data))
    >>> print(f"{js.importance(key, target, prior, 100_000).expectation(lambda x: x).value:.1f}")
    1.0
    """
    if isinstance(prior, type) or not (has_density(prior) or callable(prior)):
        raise TypeError(f"prior must be a Distribution or a log density, not {prior!r}")
    if isinstance(log_likelihood, type) or not callable(log_likelihood):
        raise TypeError(
            "log_likelihood must be a function from one point to the log probability of the data, "
            f"not {type(log_likelihood).__name__}; check the order of the arguments"
        )
    if not isinstance(prior, Distribution):
        is_law = has_density(prior)
        prior = jax.tree_util.Partial(
            functools.partial(log_prob_of_point, prior) if is_law else prior
        )
    return Posterior(prior, jax.tree_util.Partial(log_likelihood))


class Posterior(eqx.Module):
    """A target that keeps its prior apart from the terms of its likelihood."""

    prior: Any
    log_likelihood: Callable[[Any], Any]

    def __call__(self, x: Any) -> Array:
        is_law = has_density(self.prior)
        log_prior = sum_of_logs(
            "prior", log_prob_of_point(self.prior, x) if is_law else self.prior(x)
        )
        with full_precision():
            log_likelihood = sum_of_logs("log_likelihood", self.log_likelihood(x))
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + log_likelihood)

    def predict(self, key: Array, samples: Any) -> dict[str, Any]:
        raise TypeError(
            "a likelihood that is only a function cannot draw new data; write the model as a "
            "js.Joint, and use its condition"
        )

    def _support_at(self, point: Any) -> Any:
        """The support, for points like this."""
        return support_of(self.prior)

    def _terms(self, point: Any) -> dict[str, Array]:
        """The log likelihood of each observation, by the name of its variable."""
        return {"y": self.log_likelihood(point)}
