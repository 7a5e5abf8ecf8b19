"""The compilers of an A100 and of a TPU v5e, which need no device. Import this before JAX."""

import collections
import functools
import importlib.util
import os
import re
import socket
import sys
import time
from dataclasses import dataclass
from typing import NamedTuple

if importlib.util.find_spec("libtpu") is not None:
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("libtpu can be imported, and it looks for a cloud's metadata server. Run this inside `unshare -n`.")
    os.environ.update(TPU_SKIP_MDS_QUERY="1", TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_WORKER_HOSTNAMES="localhost")
    os.environ.setdefault("TPU_LOG_DIR", "disabled")
os.environ["JAX_PLATFORMS"] = "cpu"  # a plugin serves as a compiler, and never as a backend
os.environ["JAXBLOCK_CACHE"] = "off"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import jax
import numpy as np
from jax.experimental import topologies

# The figures of an A100 with 80 GB, in the fields of XLA's GpuTargetConfigProto.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.11,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 79 * 10**9,
    "cuda_compute_capability": "{major: 8}",
}
KERNELS = ("fusion", "custom-call", "sort", "copy", "scatter", "convolution", "reduce")


class Program(NamedTuple):
    seconds: float  # to compile
    kernels: int
    loops: int
    launches: int  # with a loop of unknown length taken once
    scratch: float  # bytes
    moved: float  # bytes
    operations: float


@dataclass(frozen=True)
class Target:
    """With its maker's published figures."""

    name: str
    platform: str
    memory: float  # bytes that JAX may use
    bandwidth: float  # bytes a second
    operations: float  # a second, at full precision
    launch: float  # seconds for one kernel. It is assumed, not published

    @functools.cached_property
    def device(self):
        if self.platform == "tpu":
            return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
        figures = " ".join(f"{name}: {value}" for name, value in A100.items())
        config = f'gpu_device_info {{{figures}}} platform_name: "CUDA" device_description_str: "A100"'
        config += " dnn_version_info {major: 9 minor: 10}"
        return topologies.get_topology_desc("a100", "cuda", target_config=config, topology="1x1x1").devices[0]

    def compile(self, function, arguments):
        """Arrays become shapes that are placed on the absent device, which is all that selects its compiler."""
        # Newer releases of JAX have this function in place of the class.
        sharding_of = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
        place = sharding_of(self.device)

        def placed(index, argument):
            if index not in function._static:
                return jax.tree.map(shape_of, argument)
            if getattr(argument, "mesh", None) is None:
                return argument
            return argument._replace(mesh=jax.sharding.Mesh(np.array([self.device]), argument.mesh.axis_names))

        def shape_of(leaf):
            return jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype, sharding=place)

        with jax.default_device(None):
            lowered = function._jitted.lower(*(placed(*each) for each in enumerate(arguments)))
            start = time.perf_counter()
            program = lowered.compile()
        seconds, text, cost = time.perf_counter() - start, program.as_text(), program.cost_analysis() or {}
        if folder := os.environ.get("COMPILED_TEXT"):
            with open(f"{folder}/{self.platform}_{function.__name__}.txt", "w") as file:
                file.write(text)
        scratch = program.memory_analysis().temp_size_in_bytes
        return Program(seconds, *census(text), scratch, cost.get("bytes accessed", 0), cost.get("flops", 0))

    def estimated_seconds(self, program):
        """For one pass through each loop: the launches, and the slower of moving the bytes and doing the arithmetic."""
        work = max(program.moved / self.bandwidth, program.operations / self.operations)
        return program.launches * self.launch + work


TARGETS = {
    # JAX takes three quarters of a GPU's memory.
    "a100": Target("NVIDIA A100, 80 GB", "gpu", 0.75 * 79e9, 2039e9, 9.7e12, 5e-6),
    # A product at full precision takes six passes in bfloat16.
    "v5e": Target("TPU v5e", "tpu", 16e9, 819e9, 197e12 / 6, 1e-6),
}


def census(text):
    """The kernels, loops and launches of a compiled program."""
    bodies, name = {}, None
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%?([\w.\-]+) .*\{$", line):
            name = "ENTRY" if head[1] else head[2]
            bodies[name] = []
        elif name and (operation := re.search(r" = .*? ([a-z][a-z\-]*)\(", line)):
            bodies[name].append((operation[1], line))
    counts = collections.Counter()

    def launches(name):
        total = 0
        for operation, line in bodies[name]:
            if operation in KERNELS:
                counts["kernels"] += 1
                total += 1
            elif operation == "while":
                counts["loops"] += 1
                known = re.search(r'known_trip_count"?:\{"n":"(\d+)"', line)
                inner = sum(map(launches, re.findall(r"(?:body|condition)=%?([\w.\-]+)", line)))
                total += inner * (int(known[1]) if known else 1)
            elif operation in ("call", "async-start"):
                total += launches(re.search(r"(?:to_apply|calls)=%?([\w.\-]+)", line)[1])
            elif operation == "conditional":
                branches = re.findall(r"%([\w.\-]+)", line[line.index("computation") :].partition("metadata")[0])
                total += max(launches(each) for each in branches if each in bodies)
        return total

    total = launches("ENTRY")
    return counts["kernels"], counts["loops"], total
