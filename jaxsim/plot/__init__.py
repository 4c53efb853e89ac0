"""Pictures of results, on matplotlib, which is imported only when one is drawn.

Each function draws on ``ax``, or on a new figure, and returns the axes. ``pairs`` makes a figure
of its own, and returns that.
"""

from jaxsim.plot._density import density
from jaxsim.plot._draws import autocorrelation, lattice
from jaxsim.plot._estimates import running, tuning, weights
from jaxsim.plot._pairs import pairs
from jaxsim.plot._rejection import envelope, ratio_of_uniforms
from jaxsim.plot._trace import trace

__all__ = [
    "autocorrelation",
    "density",
    "envelope",
    "lattice",
    "pairs",
    "ratio_of_uniforms",
    "running",
    "trace",
    "tuning",
    "weights",
]
