"""Set-up shared by the tests and the doctests."""

import gc
import sys
import warnings

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxsim as js
from jaxsim._tracing import set_up

jax.config.update("jax_num_cpu_devices", 4)
# Tracing makes many small objects, and Python's collector would take a tenth of the time.
gc.set_threshold(200_000, 30, 100)
matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--as-gpu", action="store_true", help="a GPU's branches and arithmetic")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ's first import of a day writes a file, and of two workers that race, one fails."""
    with warnings.catch_warnings(action="ignore"):
        import arviz  # noqa: F401


@pytest.fixture(autouse=True, scope="session")
def _as_gpu(request):
    if not request.config.getoption("--as-gpu"):
        yield
        return
    from benchmarks import as_gpu

    as_gpu.use_gpu_arithmetic()
    with as_gpu.gpu_branches():
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if config.getoption("--as-gpu") and item.get_closest_marker("cpu_only"):
            item.add_marker(pytest.mark.skip(reason="checks the sizes or loops of a CPU"))
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("manual")


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def dtype(request):
    """Runs a test in float32 with x64 off, then in float64 with x64 on."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, js=js, key=jax.random.key(0))


@pytest.fixture(autouse=True)
def _optimization(request):
    """Most tests would spend most of their time in LLVM's optimiser, which changes no logic."""
    is_optimized = request.node.get_closest_marker("optimized") is not None
    jax.config.update("jax_disable_most_optimizations", not is_optimized)


@pytest.fixture(autouse=True)
def _strict_promotion(request):
    """The manual's code runs under JAX's defaults, as a reader's does."""
    is_strict = not any(map(request.node.get_closest_marker, ("manual", "lenient")))
    jax.config.update("jax_numpy_rank_promotion", "raise" if is_strict else "allow")
    jax.config.update("jax_numpy_dtype_promotion", "strict" if is_strict else "standard")


@pytest.fixture(autouse=True)
def _traced_set_up(request, monkeypatch):
    """So that a test under ``jit`` takes the path of a target with traced parameters."""
    if not any(map(request.node.get_closest_marker, ("manual", "early_set_up"))):
        monkeypatch.setattr(set_up, "may_run_early", lambda _: False)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables exhaust the memory maps that a process may have."""
    yield
    jax.clear_caches()
