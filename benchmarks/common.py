"""What the benchmarks share: timing, processes, R, and simulated trials."""

import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd

# A time "with compilation" must not find the programs of an earlier run.
os.environ.setdefault("JAXBLOCK_CACHE", "off")

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS", "POLARS_MAX_THREADS"), "1")


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median_time(function, repeats=5):
    return float(np.median([timed(function)[0] for _ in range(repeats)]))


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def start_process(script, *arguments, environment=None):
    command, pipe = [sys.executable, script, *map(str, arguments)], subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=os.environ | (environment or {}))


class Worker:
    """A process that stays warm and repeats its job on request, so that peers can be timed in turn."""

    def __init__(self, script, *arguments, environment=None):
        self.process = start_process(script, *arguments, environment=environment)
        self.facts = self.answer()

    def ask(self, request=""):
        print(request, file=self.process.stdin, flush=True)
        return self

    def answer(self):
        return json.loads(self.process.stdout.readline())


def serve(facts, job):
    """The other end of a `Worker`."""
    print(json.dumps(facts), flush=True)
    for _ in sys.stdin:
        print(json.dumps(job()), flush=True)


def result_of(process):
    """The JSON on the last line that a process prints."""
    output = process.communicate()[0]
    if process.returncode:
        raise RuntimeError(f"{process.args} failed")
    return json.loads(output.splitlines()[-1])


def in_r(code):
    """The numbers that R code prints, or None without R."""
    if shutil.which("Rscript") is None:
        return None
    output = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True).stdout
    return [float(word) for word in output.splitlines()[-1].split()]


def unit_of_r():
    """The seconds of a whole R process that prints an alpha design's Kenward-Roger means, or NaN without R."""
    with tempfile.TemporaryDirectory() as folder:
        alpha_trial().to_csv(f"{folder}/alpha.csv", index=False)
        script = f"""suppressMessages({{library(lmerTest); library(emmeans)}}); d <- read.csv("{folder}/alpha.csv")
            print(emmeans(lmer(y ~ gen + rep + (1 | rep:block), d), "gen")); cat(0)"""
        seconds, output = timed(lambda: in_r(script))
    return np.nan if output is None else seconds


def describe_machine(device=None):
    import jax

    kind = jax.local_devices(backend=device)[0].device_kind
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    print(f"{platform.machine()}, {os.cpu_count()} cores, device {kind}, {versions}\n")


def simulated(data, variances, count, seed=0):
    """Responses (count, plots) with these variances of columns' levels, and a residual variance of 1."""
    rng = np.random.default_rng(seed)
    responses = rng.standard_normal((count, len(data)))
    for columns, variance in variances.items():
        codes = data.groupby(columns.split(":"), observed=True).ngroup().to_numpy()
        for rows in np.array_split(responses, max(count // 10_000, 1)):
            rows += rng.normal(0, variance**0.5, (len(rows), codes.max() + 1))[:, codes]
    return responses


def alpha_trial(treatments=24, seed=0):
    """Simulated, in 3 replicates with blocks of 4."""
    import jaxblock as jb

    book = jb.layouts.alpha(treatments=treatments, block_size=4, replicates=3, seed=seed)
    data = pd.DataFrame({"gen": "G" + book["treatment"].astype(str), "rep": book["rep"], "block": book["block"]})
    return data.assign(y=simulated(data, {"block": 0.7, "gen": 1.5}, 1, seed)[0])


def first_later_and_warm(script, name):
    """Of a job that `time_twice` runs: from an empty cache, in a second process with that cache, and repeated there."""
    with tempfile.TemporaryDirectory() as folder:
        arguments, cache = (script, "--run", name, *sys.argv[1:]), {"JAXBLOCK_CACHE": folder}
        first, later = (result_of(start_process(*arguments, environment=cache)) for _ in range(2))
    return first["first"], later["first"], later["warm"], later["result"]


def time_twice(job):
    first, result = timed(job)
    warm = median_time(job, 3) if first < 2 else timed(job)[0]
    print(json.dumps({"first": first, "warm": warm, "result": str(result)}))


def table_of_jobs(script, jobs):
    """Each of the `jobs` prepares its data, and returns the function that is timed. ONLY=text picks some by name."""
    if sys.argv[1:2] == ["--run"]:
        import jaxblock as jb

        assert jb.fit and jb.fit_batch and jb.power and jb.scan  # imports are not timed
        warnings.simplefilter("ignore")
        time_twice(jobs[sys.argv[2]]())
        sys.exit()
    describe_machine()
    unit = float(np.median([unit_of_r() for _ in range(3)]))
    print(f"R = {unit:.2f} s\n\n| work | first | later | warm | result |\n|---|---|---|---|---|")
    for name in jobs:
        if os.environ.get("ONLY", "") in name:
            first, later, warm, result = first_later_and_warm(script, name)
            print(
                f"| {name} | {first:.1f} s, {first / unit:.1f} R | {later:.2f} s | {warm:.3f} s | {result} |",
                flush=True,
            )
