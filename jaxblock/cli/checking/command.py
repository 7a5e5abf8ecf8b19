"""`jaxblock check`: fits on a device beside the same fits in float64 on the CPU."""

import time
from argparse import Namespace
from typing import Any

from jaxblock.cli import console
from jaxblock.cli.arguments import UsageError
from jaxblock.cli.checking.jobs import JOBS, TOLERANCES, Figures, Run, gap
from jaxblock.cli.checking.kinds import KINDS
from jaxblock.cli.wording import explain
from jaxblock.errors import collecting, listing, unknown_name
from jaxblock.runtime.placement import place, place_on_host

_LINE = "{:<24} {:<9} {:>7} {:>8} {:>9} {:>9} {:>9} {:>9}  {}\n"
_USUAL_BATCHES = ("crossed", "ar1", "pedigree", "binomial")  # one of each kind of system, since each compiles for long
_MEANING = """
A gap is the largest difference from float64 on the CPU: in a variance as a share of the total variance, and in an
effect or its error as a share of the root of that. For a study, 0.001 stands for five Monte Carlo errors, since
float32 draws other numbers. The first time includes compiling.
"""


def run(arguments: Namespace) -> bool:
    """Whether all agreed. Each line is shown as soon as it is known."""
    if arguments.rows < 2:
        raise UsageError(f"--rows is {arguments.rows}. Give at least 2.")
    cases = _cases(arguments.cases)
    placement = place(arguments.device, "float32")
    precisions = [arguments.precision] if arguments.precision else ["float64"] * placement.has_float64 + ["float32"]
    place(arguments.device, precisions[0])
    host = place_on_host().devices[0]
    console.show(f"Device: {listing(each.device_kind for each in placement.devices)}. Beside: {host.device_kind}.\n\n")
    console.show(_LINE.format("case", "precision", "fits", "gap", "first, s", "warm, s", "CPU, s", "CPU/warm", ""))
    failed = []
    for model, job in cases:
        kind = KINDS[model]()
        name = f"{model}:{job}"
        count = 1 if job == "fit" else max(int(arguments.rows * kind.share_of_rows), 2)
        work = JOBS[job](kind, count)
        on_host = reference, _, on_cpu = _timed(work, device=host, precision="float64")
        for precision in precisions:
            try:
                if precision == "float64" and list(placement.devices) == [host]:  # the reference has just run there
                    found, first, warm = on_host
                else:
                    found, first, warm = _timed(work, device=placement.devices, precision=precision)
            except Exception as error:  # a device that cannot run one case may yet run the others
                if arguments.traceback:
                    raise
                cells = ["", "", "", "", "", f"FAILS: {explain(error, arguments)}"]
            else:
                distance = gap(found, reference)
                times = [f"{each:.3g}" for each in (first, warm, on_cpu, on_cpu / warm)]
                cells = [f"{distance:.1e}", *times, "ok" if distance <= TOLERANCES[precision] else "DISAGREES"]
            if cells[-1] != "ok":
                failed.append(f"{name} in {precision}")
            console.show(_LINE.format(name, precision, f"{count:,}", *cells))
    allowed = " and ".join(f"{TOLERANCES[each]:g} in {each}" for each in precisions)
    console.show(f"{_MEANING}Allowed: {allowed}.\n{'Failed: ' + listing(failed, 100) if failed else 'All agree.'}\n")
    return not failed


def _cases(given: list[str] | None) -> list[tuple[str, str]]:
    """By default every job for the first model, one fit of each other, and a batch of some."""
    first, *others = KINDS
    if not given:
        of_first = [(first, job) for job in JOBS]
        return of_first + [(model, "fit") for model in others] + [(model, "batch") for model in _USUAL_BATCHES]
    cases = []
    for model, _, job in (each.partition(":") for each in given):
        if model not in KINDS:
            raise UsageError(str(unknown_name("model", model, KINDS)))
        suitable = [each for each in JOBS if each != "designs" or KINDS[model]().is_small]
        if job and job not in suitable:
            raise UsageError(str(unknown_name(f"job for {model} called", job, suitable)))
        cases += [(model, each) for each in ([job] if job else suitable)]
    return cases


def _timed(work: Run, **placing: Any) -> tuple[Figures, float, float]:
    """Its result, and the seconds of a first and a second run."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        with collecting():  # a fit that does not converge shows as a gap
            found = work(**placing)
        seconds.append(time.perf_counter() - start)
    return found, seconds[0], seconds[1]
