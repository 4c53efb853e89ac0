"""Pictures of results, on matplotlib, which is imported only when one is drawn.

Each function draws on ``ax``, or on a new figure, and returns the axes. For pair plots, pass
``chains.to_arviz()`` to ArviZ.
"""

from jaxsim.plot._density import density
from jaxsim.plot._draws import autocorrelation, lattice, trace
from jaxsim.plot._estimates import running, tuning, weights
from jaxsim.plot._rejection import envelope, ratio_of_uniforms

__all__ = [
    "autocorrelation",
    "density",
    "envelope",
    "lattice",
    "ratio_of_uniforms",
    "running",
    "trace",
    "tuning",
    "weights",
]
