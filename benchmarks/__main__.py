"""``python -m benchmarks [section ...]`` prints tables, and fails if a floor is missed."""

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
from dataclasses import replace

import jax
import numpy as np
import scipy
from scipy import stats

import jaxsim as js
from benchmarks import (
    batches,
    boxes,
    chains,
    densities,
    families,
    filtering,
    first_calls,
    likelihoods,
    nuts,
    particles,
    posterior,
    proposals,
    pseudo_marginal,
    scale,
    second_routes,
    small,
    studies,
)
from benchmarks.harness import Compiled, N, Row, follows, print_table, save_chart
from jaxsim._runtime.bits import lane_indices, random_block

SECTIONS = ("float32", "first", "posterior", "float64", "one-core", "limits", "small", "scale")
SECTIONS += (
    "textbook",
    "numpy",
    "boxes",
    "nuts",
    "particles",
    "second-routes",
    "filtering",
    "pseudo-marginal",
    "proposals",
    "transport",
    "bridge",
    "likelihoods",
    "batches",
    "studies",
    "data",
    "import",
)
MOST_IMPORT_SECONDS = 0.3


def main_rows():
    return [*families.rows(), *families.other_rows(), *densities.rows(), *chains.rows()]


def float64_rows():
    rows = [*families.rows(np.float64), *densities.inversion_rows(1e-10)]
    return [replace(row, floor=1, goal=3) for row in rows]


def limit_rows():
    def contenders():
        bits = Compiled(lambda key: random_block(key, lane_indices((N,))).high)
        return {"jaxsim": Compiled(lambda key: js.random.uniform(key, (N,))), "raw bits": bits}

    return [Row("uniform", contenders, follows(stats.uniform()), floor=0), chains.limit_row()]


def on_one_core(arguments):
    if not hasattr(os, "sched_setaffinity") or jax.default_backend() != "cpu":
        print("\nThis system cannot pin the work to one core.")
        return True
    cores = os.sched_getaffinity(0)
    command = [sys.executable, "-m", "benchmarks", "float32", "--pinned", "--rows", arguments.rows]
    os.sched_setaffinity(0, {min(cores)})  # the child inherits it
    try:
        return subprocess.run(command).returncode == 0
    finally:
        os.sched_setaffinity(0, cores)


def import_time():
    script = (
        "import jax, time; t = time.perf_counter(); import jaxsim; print(time.perf_counter() - t)"
    )
    with tempfile.TemporaryDirectory() as cache:  # the first run fills it with bytecode
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
        command = [sys.executable, "-c", script]
        runs = [float(subprocess.check_output(command, env=environment)) for _ in range(6)][1:]
    print(f"\n`import jaxsim` adds {np.median(runs):.2f} s to importing JAX.")
    return np.median(runs) < MOST_IMPORT_SECONDS


def run_section(section, arguments):
    def table(title, rows):
        return print_table(title, [row for row in rows if re.search(arguments.rows, row.name)])

    match section:
        case "float32" if arguments.pinned:
            timings = table("On one core", [replace(x, floor=0, goal=None) for x in main_rows()])
        case "float32":
            timings = table("float32", main_rows())
            if arguments.chart:
                save_chart(timings, arguments.chart)
        case "float64":
            with jax.enable_x64():
                timings = table("float64", float64_rows())
        case "textbook":
            timings = table("Textbook laws", families.textbook_rows())
        case "numpy":
            timings = table("Functions in NumPy", small.callback_rows())
        case "limits":
            timings = table("Limits", limit_rows())
        case "small":
            timings = table("Small work", [*small.rows(), densities.batch_set_up_row()])
        case "likelihoods":
            timings = table("Log densities", likelihoods.rows())
        case "batches":
            timings = table("200 data sets", batches.rows())
        case "studies":
            timings = table("Simulation studies", studies.rows())
        case "data":
            return batches.report_growth(arguments.rows)
        case "one-core":
            return on_one_core(arguments)
        case "first":
            return first_calls.report(arguments.rows)
        case "posterior":
            return posterior.report()
        case "boxes":
            return boxes.report()
        case "nuts":
            return nuts.report(arguments.rows)
        case "particles":
            return particles.report()
        case "second-routes":
            return second_routes.report(arguments.rows)
        case "filtering":
            return filtering.report()
        case "pseudo-marginal":
            return pseudo_marginal.report()
        case "proposals":
            return proposals.report(arguments.rows)
        case "transport":
            return proposals.report_transport()
        case "bridge":
            return proposals.report_bridge()
        case "scale":
            return scale.report()
        case "import":
            return import_time()
    return all(timing.passes for timing in timings)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--rows", default="", help="only rows that match this regular expression")
    parser.add_argument("--chart", help="save a chart of the float32 table to this file")
    parser.add_argument("--pinned", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    if not arguments.pinned:
        print(
            f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}; "
            f"JAX {jax.__version__}, NumPy {np.__version__}, SciPy {scipy.__version__}",
            flush=True,
        )
    missed = [x for x in arguments.sections or SECTIONS if not run_section(x, arguments)]
    sys.exit(f"\nA floor was missed in: {', '.join(missed)}" if missed else 0)


main()
