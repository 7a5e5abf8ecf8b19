"""Compiles what fit, fit_batch and study run, with the real GPU or TPU compiler, on a machine that has neither.

    PYTHONPATH=cuda_only python benchmarks/accelerators.py a100 float64 [model:job ...]
    PYTHONPATH=tpu_only unshare -n python benchmarks/accelerators.py v5e float32 [model:job ...]

CONTRIBUTING.md says how to make those two folders. Nothing is run on a device. The exit status is 1 if a program does
not compile, or needs more than twice the scratch memory that was planned for it. A time above 30 s is only marked.
"""

import argparse
import os
import sys
import warnings
from unittest import mock

import absent_devices  # first, since it refuses to let JAX load libtpu where there is a network
import jax
import numpy as np

import jaxblock as jb
from jaxblock.cli.checking.jobs import JOBS
from jaxblock.cli.checking.kinds import KINDS
from jaxblock.runtime import chunk_sizes
from jaxblock.runtime.compilation import Compiled
from jaxblock.runtime.placement import Placement

MOST_SECONDS, MOST_OVER_PLAN = 30, 2
ROWS = 200_000
MOST_VALUES = 1.5e7  # in the responses of one batch


class Recorder:
    """Lets the library plan for the absent device, and compiles each program that it then asks for."""

    def __init__(self, target, label):
        self.target, self.label = target, label
        self.seen, self.failures = {}, []
        self.bytes_per_row = None

    def plan(self, placement, bytes_per_row, real=chunk_sizes.rows_in_memory):
        self.bytes_per_row = bytes_per_row
        return real(placement, bytes_per_row)

    def made(self, function, arguments, *others, real=Compiled._made):
        """One fit goes on with the CPU's program, since its next program depends on the results."""
        is_mapped = hasattr(arguments[0], "group_size")
        if function.__name__ != "structured_gram":  # that check of a design runs on the host
            rows = arguments[0].group_size if is_mapped else 1
            self.report(function, arguments, (rows, rows * self.bytes_per_row) if is_mapped else None)
        if not is_mapped:
            return real(function, arguments, *others)
        shapes = function._jitted.eval_shape(*arguments)
        return lambda *_: jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    def report(self, function, arguments, planned):
        name = f"{self.label} {function.__name__.strip('_')}"
        try:
            found = self.target.compile(function, arguments)
        except jax.errors.JaxRuntimeError as error:
            self.failures.append(name)
            print(f"| {name} | FAILS: {' '.join(str(error).split())[:300]}", flush=True)
            return
        rows, plan = planned or (1, None)
        is_sound = plan is None or found.scratch <= MOST_OVER_PLAN * plan
        self.failures += [name] * (not is_sound)
        memory = f"{found.scratch / 1e6:.4g} | {'' if plan is None else f'{plan / 1e6:.4g}'}"
        estimate = self.target.estimated_seconds(found) / rows * 1e6
        cells = f"{rows} | {found.seconds:.1f} | {found.kernels} | {found.loops} | {memory} | {estimate:.3g}"
        remark = " FAILS" if not is_sound else " slow" if found.seconds > MOST_SECONDS else ""
        print(f"| {name} | {cells} |{remark}", flush=True)


def run(target, precision, model, job):
    kind, recorder = KINDS[model](), Recorder(target, f"{model}:{job}")
    with (
        mock.patch.multiple(Placement, platform=target.platform, memory=target.memory),
        mock.patch.object(chunk_sizes, "rows_in_memory", recorder.plan),
        mock.patch.object(Compiled, "_made", lambda *arguments: recorder.made(*arguments)),
        mock.patch.dict("jaxblock.runtime.compilation._PROGRAMS", clear=True),
        np.errstate(all="ignore"),  # the results are zeros
        warnings.catch_warnings(action="ignore", category=jb.JaxblockWarning),
    ):
        JOBS[job](kind, min(ROWS, int(MOST_VALUES // len(kind.data))))(precision=precision)
    return recorder.failures


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("device", choices=absent_devices.TARGETS)
    parser.add_argument("precision", choices=("float64", "float32"))
    parser.add_argument("cases", nargs="*", help=f"models: {', '.join(KINDS)}. Jobs: {', '.join(JOBS)}. * is all")
    arguments = parser.parse_args()
    target = absent_devices.TARGETS[arguments.device]
    print(f"{target.name}, {arguments.precision}, JAX {jax.__version__}, compiled on {os.cpu_count()} cores\n")
    print(
        "| program | rows | compiling, s | kernels | loops | scratch, MB | planned, MB | estimate, µs a row and pass |"
    )
    print("|---|---|---|---|---|---|---|---|")
    failures = []
    for case in arguments.cases or ["*:*"]:
        models, jobs = (each.split(",") for each in case.split(":"))
        for model in KINDS if models == ["*"] else models:
            suitable = [job for job in JOBS if job != "designs" or KINDS[model]().is_small]
            for job in suitable if jobs == ["*"] else [job for job in jobs if job in suitable]:
                failures += run(target, arguments.precision, model, job)
    if failures:
        sys.exit(f"Failed: {', '.join(failures)}")


if __name__ == "__main__":
    main()
