"""Opening the pickles of earlier releases, which know our classes by the names they had then."""

import dataclasses
import pickle
import sys
import types
from typing import Any

from jaxsim._draws.summary import Summary
from jaxsim._numerics.covariance import Factored, Given
from jaxsim._results.caveats import SamplingWarning
from jaxsim._results.estimate import Estimate, _Derived
from jaxsim._results.result import Result
from jaxsim._results.status import Fault, SamplingError, Status
from jaxsim._spaces.constraints import Ordered
from jaxsim._spaces.matrices import PositiveDefinite
from jaxsim.distributions._counting import NegativeBinomial
from jaxsim.distributions._elliptical import _Elliptical
from jaxsim.estimate._replication import Replication
from jaxsim.mcmc._chains import RunState
from jaxsim.mcmc._kernel import Counts, PathStats
from jaxsim.particles._population import History, Population
from jaxsim.targets._coverage import Missed


class _Refused:
    """Stands for each class that held a user's function."""

    def __new__(cls, *_: Any) -> Any:
        raise pickle.UnpicklingError(
            "this pickle holds a function, which ties it to the earlier version of jaxsim that "
            "wrote it; open it with that version, or make the object again"
        )


_FORMER_NAMES: dict[str, dict[str, Any]] = {
    "_core": {},
    "_core.constraints": dict.fromkeys(
        ("Bounds", "Simplex", "Ordered", "PositiveDefinite"), _Refused
    ),
    "_core.covariance": {"Factored": Factored},
    "_core.estimate": {"Estimate": Estimate, "_Derived": _Derived},
    "_core.status": {x.__name__: x for x in (Fault, SamplingError, SamplingWarning, Status)},
    "_programs": {},
    "_programs.staging": {"Staged": _Refused},
    "_spaces.constraints": {"PositiveDefinite": PositiveDefinite},
    "distributions._coverage": {"Missed": Missed},
    "distributions._custom": {"Custom": _Refused},
    "distributions._targets": {"_Foreign": _Refused},
    "estimate._importance": {"_Posterior": _Refused},
    "estimate._replicate": {"Replication": Replication},
    "mcmc._kernel": {"Effort": PathStats, "Tally": Counts},
    "mcmc._summary": {"Summary": Summary},
    "particles._bridge": {
        "Crossing": Population,
        "Memo": History,
        "History": History,
        "Population": Population,
    },
}
_FORMER_FIELDS = {
    "_crossing": "_population",
    "_efforts": "_path_stats",
    "_tally": "_counts",
    "memo": "history",
}


def _restore(self: Any, state: dict[str, Any]) -> None:
    """Set each field under its present name. One that was added later takes its default."""
    fields = dataclasses.fields(self)
    vars(self).update({x.name: x.default for x in fields if x.default is not dataclasses.MISSING})
    vars(self).update({_FORMER_FIELDS.get(name, name): x for name, x in state.items()})


def _restore_elliptical(self: Any, state: dict[str, Any]) -> None:
    vars(self).update(state)
    if "_given" not in state:
        vars(self)["_given"] = Given.of(state["_matrix"].root, is_root=True)


def _restore_negative_binomial(self: Any, state: dict[str, Any]) -> None:
    vars(self).update(state)
    if "p" in state:
        vars(self).update(_given=vars(self).pop("p"), _is_mean=False)


def register() -> None:
    """Let ``pickle`` find the former names."""
    for path, names in _FORMER_NAMES.items():
        module = sys.modules.setdefault(f"jaxsim.{path}", types.ModuleType(f"jaxsim.{path}"))
        for name, item in names.items():
            vars(module).setdefault(name, item)
    for cls in (Result, Population, RunState, Summary, Ordered):
        cls.__setstate__ = _restore  # type: ignore[union-attr]
    _Elliptical.__setstate__ = _restore_elliptical  # type: ignore[attr-defined]
    NegativeBinomial.__setstate__ = _restore_negative_binomial  # type: ignore[attr-defined]
