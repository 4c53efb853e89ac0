"""What XLA makes of a function for an A100, with no GPU present. Nothing is run or timed."""

import functools
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

_A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 10**9,
}
_OPERATION = re.compile(r" (fusion|custom-call|sort|copy|while|conditional|call)\(")
_CALLEES = re.compile(r"(?:body|condition|to_apply|_computations?)=(\{[^}]*\}|%[\w.-]+)")


@functools.cache
def _sharding():
    fields = " ".join(f"{name}: {value}" for name, value in _A100.items())
    description = (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } '
        'device_description_str: "A100 80GB"'
    )
    gpu = topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1")
    return jax.NamedSharding(topologies.make_mesh(gpu, (1,), ("x",)), jax.P())


class Census(NamedTuple):
    """Counted loops are multiplied out. Every branch is taken, and each open loop runs once."""

    launches: int
    waits: int  # the branches and open loops, at which the host stops for the device
    temporary: int  # bytes
    coarse_products: int  # of float32 matrices, in TF32
    wide_sorts: int  # with more operands than the radix sort takes


def census(function, *arguments):
    def on_gpu(x):
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_sharding())

    lowered = jax.jit(function, keep_unused=True).lower(*jax.tree.map(on_gpu, arguments))
    compiled = lowered.compile()
    computations, entry = {}, None
    for line in compiled.as_text().splitlines():
        if start := re.match(r"(ENTRY )?(%\S+) \(.*\{$", line):
            lines = computations[start[2]] = []
            entry = start[2] if start[1] else entry
        elif computations and (found := _OPERATION.search(line.partition("metadata=")[0])):
            lines.append((found[1], line))

    @functools.cache
    def count(name):
        launches = waits = 0
        for operation, line in computations[name]:
            if operation not in ("while", "conditional", "call"):
                launches += 1
                continue
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            waits += operation != "call" and not known
            for callee in re.findall(r"%[\w.-]+", " ".join(_CALLEES.findall(line))):
                inner = [x * (int(known[1]) if known else 1) for x in count(callee)]
                launches, waits = launches + inner[0], waits + inner[1]
        return launches, waits

    memory = compiled.memory_analysis().temp_size_in_bytes
    return Census(*count(entry), memory, *_faults(lowered.as_text()))


def _faults(program):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*f32>$", program, re.M)
    sorts = re.findall(r'"stablehlo\.sort"\(([^)]*)\)', program)
    return sum("HIGHEST" not in x for x in products), sum(x.count(",") > 1 for x in sorts)
