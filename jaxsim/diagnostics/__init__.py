"""Statistics of draws: how much they are worth, whether the chains agree, and where the mass is.

Each function takes an array of shape ``(chains, draws, ...)``, a 1-D array for one chain, or a
pytree of them, and treats every coordinate apart.

``ess``, ``rhat`` and ``mcse`` need 4 draws in a chain. Integers and float64 are shifted before they
are narrowed, so a large offset costs nothing. Under tracing nothing warns.

The definitions are ArviZ's, and agree with it to 0.1 %, or 0.0001 for R-hat. The differences are:

- Constant draws have an ESS of 0, and draws that span under 1e-15 are not taken as constant.
- The R-hat of one chain compares its halves.
- The two middle draws are always equally far from the median.
- The tail ESS is for the 5 % and 95 % quantiles.
"""

from jaxsim.diagnostics._functions import autocorrelation, ess, interval, mcse, rhat

__all__ = ["autocorrelation", "ess", "interval", "mcse", "rhat"]
