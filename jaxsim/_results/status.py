"""How a failure travels: raised when values are concrete, carried in the result when traced."""

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim._runtime.arguments import is_traced
from jaxsim._runtime.host import namespace
from jaxsim._runtime.settings import under_our_settings


class SamplingError(RuntimeError):
    """A run could not deliver the law it promised. The message names the cause and a remedy.

    >>> try:
    ...     js.random.poisson(key, 1e12)
    ... except js.SamplingError:
    ...     print("the count does not fit")
    the count does not fit
    """


class SamplingWarning(UserWarning):
    """A result is usable but doubtful, as with heavy weights or unmixed chains.

    Beside the doubts of each method, it is given where:

    - floats are over 0.5 apart at a log density, or at a term that cancels in it;
    - float64 input to ``WeightedSamples``, ``Categorical``, ``from_cdf``, ``MarkovChain`` or a
      binomial loses what matters in float32. Log weights are shifted first, so an offset costs them
      nothing. Data that a target closes over are narrowed by JAX, unchecked;
    - over 0.1 % of the draws from a proposal or a prior that count are the last float of a support;
    - tracing a function advances a generator of NumPy or Python;
    - a fixed index is out of range, or all n x n results of a broadcast are summed;
    - a term of ``js.posterior`` is a product of powers and exponentials, or a target on a bounded
      range is never negative and falls to 0 at both ends, as a density would;
    - logits or log weights are not negative and sum to 1;
    - draws for ``js.diagnostics`` have under 50 columns, and 100 times as many rows.

    A check of values needs them to be concrete.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", js.SamplingWarning)  # stop at any doubt
    """


@dataclass(frozen=True)
class Fault:
    """One way to fail. ``message`` is a format string over the figures of the status."""

    name: str
    message: str
    error: type[Exception] = SamplingError


class Status(eqx.Module):
    """Why a result failed, if it did. It compares with the name of a fault, under ``jit`` too.

    >>> result = jax.jit(lambda: js.find_bound(js.Cauchy(), js.Normal()))()
    >>> result.status
    unbounded_ratio
    >>> bool(result.status == "ok")
    False
    """

    code: Array  # 0 for success, i for faults[i - 1]
    figures: dict[str, Array]
    faults: tuple[Fault, ...] = eqx.field(static=True)

    @classmethod
    def first(cls, checks: Mapping[Fault, ArrayLike], **figures: ArrayLike) -> Self:
        """The first fault whose condition holds, with the figures that the messages quote."""
        xp = namespace(*checks.values(), *figures.values())
        code = xp.zeros((), np.int32)
        for position, occurred in reversed(list(enumerate(checks.values(), start=1))):
            code = xp.where(occurred, position, code)
        return cls(code, {name: xp.asarray(x) for name, x in figures.items()}, tuple(checks))

    def then(self, later: "Status") -> "Status":
        """The status of this step followed by another: the earlier failure wins."""
        xp = namespace(*jax.tree.leaves((self, later)))
        later_code = xp.where(later.ok, 0, later.code + len(self.faults))
        own = self.figures | later.figures
        shared = self.figures.keys() & later.figures.keys()
        own |= {name: xp.where(self.ok, own[name], self.figures[name]) for name in shared}
        return Status(xp.where(self.ok, later_code, self.code), own, self.faults + later.faults)

    @property
    def ok(self) -> Array:
        """True where nothing failed."""
        return self.code == 0

    def _is(self, fault: Fault) -> Array:
        return self.code == self.faults.index(fault) + 1

    @property
    def name(self) -> Any:
        """``"ok"`` or the name of the fault; nested lists of names after ``vmap``."""
        return np.array(self._names)[np.asarray(self.code)].tolist()

    @property
    def message(self) -> str:
        """The cause and the remedy; after ``vmap``, those of the first element that failed."""
        error = self._error()
        return "ok" if error is None else str(error)

    @property
    def _names(self) -> list[str]:
        return ["ok", *(fault.name for fault in self.faults)]

    def _error(self) -> Exception | None:
        code = np.asarray(self.code)
        if not code.any():
            return None
        where = tuple(int(i) for i in np.argwhere(code)[0])
        fault = self.faults[code[where] - 1]
        figures = {name: np.asarray(x) for name, x in self.figures.items()}
        message = fault.message.format_map(
            {name: x[where[: x.ndim]] for name, x in figures.items()}
        )
        if where:
            message += f" (element {list(where)}; {np.count_nonzero(code)} of {code.size} failed)"
        return fault.error(message)

    def raise_if_failed(self) -> None:
        """Raise the error of the fault, if there is one. A traced status cannot raise."""
        if not is_traced(self) and (error := self._error()) is not None:
            raise error

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            return jnp.array([name == other for name in self._names])[self.code]
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype=dtype)

    def __repr__(self) -> str:
        is_concrete = isinstance(self.code, Array | np.ndarray) and not is_traced(self)
        return str(self.name) if is_concrete else f"Status({self.code})"


class Result(eqx.Module):
    """Base of everything that can fail. A public function ends with ``return result.check()``."""

    if TYPE_CHECKING:  # which would take the abstract variable for the first field

        @property
        def status(self) -> Status: ...

    else:
        status: eqx.AbstractVar[Status]

    @property
    def ok(self) -> Array:
        """True where the result can be used."""
        return self.status.ok

    @under_our_settings
    def check(self) -> Self:
        """Raise if the run failed, warn if it is doubtful, and return the result.

        Under tracing this does nothing; call it on what ``jit`` or ``vmap`` returns.
        """
        self.status.raise_if_failed()
        if not is_traced(self):
            for doubt in self._doubts():
                warn(doubt)
        return self

    def _doubts(self) -> list[str]:
        """Warnings to give. The fields are concrete here, and may have ``vmap`` axes."""
        return []


def warn(message: str) -> None:
    """Give a ``SamplingWarning`` that points at the caller's line, not at ours."""
    warnings.warn(message, SamplingWarning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    libraries = tuple(str(Path(file).parent) for file in (Path(__file__).parent, eqx.__file__))
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(libraries):
        frame, depth = frame.f_back, depth + 1
    return depth
