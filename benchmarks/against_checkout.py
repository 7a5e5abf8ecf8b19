"""A short case of every system, batch and study, in turn with another checkout. All data are simulated.

python benchmarks/against_checkout.py path/to/other/checkout [part of a name ...]

It names each case that is a fifth slower, at first or warm, and then exits with 1. A case that seems so is timed again
in new processes, and the better figure of each checkout counts.
"""

import json
import sys
import warnings
from pathlib import Path

import common
import numpy as np
from short_cases import CASES

SLOWER = 1.2
WARM_SECONDS, MOST_ROUNDS = 1.5, 9
NOTICED = np.array([0.15, 0.002])  # seconds at first and warm. A smaller difference is noise


def serve():
    import jaxblock as jb

    assert jb.fit and jb.fit_batch and jb.study  # imports are not timed
    warnings.simplefilter("ignore")
    jobs = {}
    print("{}", flush=True)
    for name in map(str.strip, sys.stdin):
        jobs[name] = jobs.get(name) or CASES[name]()
        print(json.dumps(common.timed(jobs[name])[0]), flush=True)


def timings(checkouts, names):
    """By case: for each checkout, the seconds at first and warm."""
    workers = [common.Worker(__file__, "--serve", environment={"PYTHONPATH": str(each)}) for each in checkouts]
    for name in names:
        first, *rounds = ([worker.ask(name).answer() for worker in workers] for _ in range(2))
        while np.sum(rounds) < WARM_SECONDS and len(rounds) < MOST_ROUNDS:
            rounds.append([worker.ask(name).answer() for worker in workers])
        yield name, np.column_stack([first, np.min(rounds, 0)])
    for worker in workers:
        worker.process.communicate()


def is_slower(times):
    return bool(((times[0] > SLOWER * times[1]) & (times[0] - times[1] > NOTICED)).any())


def show(name, times):
    cells = (f"{own:.3g} s, {own / other:.2f}" for own, other in times.T)
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main(other, *parts):
    common.describe_machine()
    checkouts = (Path(__file__).resolve().parents[1], Path(other).resolve())
    if not (checkouts[1] / "jaxblock").is_dir():
        sys.exit(f"{other} is no checkout of jaxblock.")
    print("| case | first, and over the other's | warm, and over the other's |\n|---|---|---|")
    doubtful = {}
    for name, times in timings(checkouts, [name for name in CASES if any(each in name for each in parts or [""])]):
        if is_slower(times):
            doubtful[name] = times
        else:
            show(name, times)
    for name, times in timings(checkouts, list(doubtful)):
        doubtful[name] = np.minimum(doubtful[name], times)
        show(name, doubtful[name])
    if slower := [name for name, times in doubtful.items() if is_slower(times)]:
        sys.exit(f"A fifth slower: {'; '.join(slower)}")


if __name__ == "__main__":
    serve() if sys.argv[1] == "--serve" else main(*sys.argv[1:])
