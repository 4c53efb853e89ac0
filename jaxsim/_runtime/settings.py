"""JAX's settings: the library runs under the defaults, and a user's function under the user's.

Strict promotion and the checks for NaN are meant for the user's own arithmetic. Ours broadcasts on
purpose, and marks a rejected trial with NaN.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax

from jaxsim._runtime import platform

P = ParamSpec("P")
T = TypeVar("T")

Changes = Sequence[tuple[Any, Any]]

# Each setting, and the values under which the library runs as it is.
_OURS: tuple[tuple[Any, tuple[Any, ...]], ...] = (
    (jax.numpy_rank_promotion, ("allow",)),
    (jax.numpy_dtype_promotion, ("standard",)),
    (jax.debug_nans, (False,)),
    (jax.debug_infs, (False,)),
    (jax.debug_key_reuse, (False,)),
    (jax.transfer_guard_host_to_device, (None, "allow")),
    (jax.transfer_guard_device_to_host, (None, "allow")),
    (jax.transfer_guard_device_to_device, (None, "allow")),
)

# Whether the arrays of this call may be cut across devices. Compiled code is kept apart by it.
is_sharded: Any = jax.make_user_context(False)


def full_precision() -> Any:
    """A context for exact matrix products, unless the caller has chosen a precision.

    By default a GPU rounds their factors to 10 bits, and ``vmap`` turns any ``X @ b`` into one.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def to_our_settings() -> list[tuple[Any, Any]]:
    """The settings that must change, each with its new value."""
    changes = [(setting, ours[0]) for setting, ours in _OURS if setting.value not in ours]
    # A user's derivative rule is traced only when it is used, which ``stage`` does not see.
    if jax.default_matmul_precision.value is None and not (
        platform.known_cpu.value or platform.runs_now_on_cpu()
    ):
        changes.append((jax.default_matmul_precision, "highest"))
    return changes


def in_force() -> list[tuple[Any, Any]]:
    """The settings by which JAX keeps compiled code apart, to be set again in another thread."""
    others: Any = jax.enable_x64, jax.default_matmul_precision, platform.known_cpu, is_sharded
    return [(x, x.value) for x in (*others, *(setting for setting, _ in _OURS))]


@contextlib.contextmanager
def changed(changes: Changes) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for setting, value in changes:
            stack.enter_context(setting(value))
        yield


def under_our_settings(function: Callable[P, T]) -> Callable[P, T]:
    """For our code that runs in the caller's world, as a derivative rule does."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with changed(to_our_settings()):
            return function(*args, **kwargs)

    return call
