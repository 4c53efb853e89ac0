"""Markov chain Monte Carlo: build a kernel from a target, and pass it to ``run``."""

from jaxsim._draws.summary import Summary
from jaxsim.mcmc._chains import Chains, RunState
from jaxsim.mcmc._foreign import from_blackjax
from jaxsim.mcmc._gibbs import gibbs
from jaxsim.mcmc._hastings import independent, metropolis_hastings
from jaxsim.mcmc._kernel import Kernel, Transition
from jaxsim.mcmc._metropolis import metropolis
from jaxsim.mcmc._nuts import nuts
from jaxsim.mcmc._pseudo_marginal import pseudo_marginal
from jaxsim.mcmc._run import run
from jaxsim.mcmc._slice import slice_sampler
from jaxsim.mcmc._walks import mala, random_walk

__all__ = [
    "Chains",
    "Kernel",
    "RunState",
    "Summary",
    "Transition",
    "from_blackjax",
    "gibbs",
    "independent",
    "mala",
    "metropolis",
    "metropolis_hastings",
    "nuts",
    "pseudo_marginal",
    "random_walk",
    "run",
    "slice_sampler",
]
