"""From a density to samples, and from samples to an answer with an error bar, in JAX."""

from jaxsim import _pickles, diagnostics, mcmc, plot, random
from jaxsim._bounds.enclosure import enclose
from jaxsim._results.caveats import SamplingWarning
from jaxsim._results.estimate import Estimate
from jaxsim._results.status import SamplingError, Status
from jaxsim._tracing.callback import from_numpy
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._categorical import Categorical
from jaxsim.distributions._copulas import GaussianCopula, StudentTCopula
from jaxsim.distributions._counting import Geometric, NegativeBinomial, Poisson
from jaxsim.distributions._elementary import Exponential, HalfNormal, LogNormal, Uniform
from jaxsim.distributions._elliptical import MultivariateNormal, MultivariateT, UniformBall
from jaxsim.distributions._extremes import Gumbel, Pareto, Weibull
from jaxsim.distributions._gamma import Chi2, Gamma, InverseGamma
from jaxsim.distributions._gamma_ratios import Beta, F, StudentT
from jaxsim.distributions._generalized_extremes import GeneralizedExtremeValue, GeneralizedPareto
from jaxsim.distributions._inverse_gaussian import InverseGaussian
from jaxsim.distributions._joint import Joint
from jaxsim.distributions._lkj import LKJ
from jaxsim.distributions._location_scale import Cauchy, Laplace, Logistic, Normal
from jaxsim.distributions._mixture import Mixture
from jaxsim.distributions._model import Model
from jaxsim.distributions._numpyro_model import from_numpyro
from jaxsim.distributions._order_statistics import Ordered
from jaxsim.distributions._ordinal import OrderedLogistic
from jaxsim.distributions._posterior import posterior
from jaxsim.distributions._simplex import Dirichlet, Multinomial
from jaxsim.distributions._simulator import from_sampler
from jaxsim.distributions._transformed import Transformed
from jaxsim.distributions._trials import Bernoulli, Binomial
from jaxsim.distributions._triangular import Triangular
from jaxsim.distributions._truncated import Truncated
from jaxsim.distributions._urns import BetaBinomial, DiscreteUniform, Hypergeometric
from jaxsim.distributions._von_mises import VonMises
from jaxsim.distributions._wishart import InverseWishart, Wishart
from jaxsim.estimate._expectation import expectation
from jaxsim.estimate._importance import Resampled, importance, sir
from jaxsim.estimate._quantile import expected_shortfall, quantile
from jaxsim.estimate._replicate import replicate
from jaxsim.estimate._replication import Replication
from jaxsim.estimate._resample import resample
from jaxsim.estimate._weighted import WeightedSamples
from jaxsim.exact._boxes._law import BoxLaw
from jaxsim.exact._inversion._cdf import from_cdf
from jaxsim.exact._inversion._density import DensityLaw, from_density
from jaxsim.exact._inversion._pmf import from_pmf
from jaxsim.exact._inversion._quantile import from_quantile
from jaxsim.exact._rejection._accept import RejectionSamples
from jaxsim.exact._rejection._adaptive import adaptive_rejection
from jaxsim.exact._rejection._bound import Bound, find_bound
from jaxsim.exact._rejection._ratio_of_uniforms import RatioOfUniformsSamples, ratio_of_uniforms
from jaxsim.exact._rejection._sampler import RejectionTrials, rejection, rejection_trials
from jaxsim.markov._chain import MarkovChain
from jaxsim.markov._paths import SamplePath, sample_path
from jaxsim.particles._filter import Filtered, particle_filter
from jaxsim.particles._rare import RareEvent, rare_event
from jaxsim.particles._smc import Tempered, smc
from jaxsim.random._box_muller import box_muller
from jaxsim.random._lcg import LCG
from jaxsim.tuning._bridge_sampling import bridge_sampling
from jaxsim.tuning._tune import tune
from jaxsim.tuning._tuned import Tuned

_pickles.register()

__all__ = [
    "LCG",
    "LKJ",
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Bound",
    "BoxLaw",
    "Categorical",
    "Cauchy",
    "Chi2",
    "DensityLaw",
    "Dirichlet",
    "DiscreteUniform",
    "Distribution",
    "Estimate",
    "Exponential",
    "F",
    "Filtered",
    "Gamma",
    "GaussianCopula",
    "GeneralizedExtremeValue",
    "GeneralizedPareto",
    "Geometric",
    "Gumbel",
    "HalfNormal",
    "Hypergeometric",
    "InverseGamma",
    "InverseGaussian",
    "InverseWishart",
    "Joint",
    "Laplace",
    "LogNormal",
    "Logistic",
    "MarkovChain",
    "Mixture",
    "Model",
    "Multinomial",
    "MultivariateNormal",
    "MultivariateT",
    "NegativeBinomial",
    "Normal",
    "Ordered",
    "OrderedLogistic",
    "Pareto",
    "Poisson",
    "RareEvent",
    "RatioOfUniformsSamples",
    "RejectionSamples",
    "RejectionTrials",
    "Replication",
    "Resampled",
    "SamplePath",
    "SamplingError",
    "SamplingWarning",
    "Status",
    "StudentT",
    "StudentTCopula",
    "Tempered",
    "Transformed",
    "Triangular",
    "Truncated",
    "Tuned",
    "Uniform",
    "UniformBall",
    "VonMises",
    "Weibull",
    "WeightedSamples",
    "Wishart",
    "adaptive_rejection",
    "box_muller",
    "bridge_sampling",
    "diagnostics",
    "enclose",
    "expectation",
    "expected_shortfall",
    "find_bound",
    "from_cdf",
    "from_density",
    "from_numpy",
    "from_numpyro",
    "from_pmf",
    "from_quantile",
    "from_sampler",
    "importance",
    "mcmc",
    "particle_filter",
    "plot",
    "posterior",
    "quantile",
    "random",
    "rare_event",
    "ratio_of_uniforms",
    "rejection",
    "rejection_trials",
    "replicate",
    "resample",
    "sample_path",
    "sir",
    "smc",
    "tune",
]
