"""Each special route against the general one, which takes its place when it is switched off. All data are simulated.

python benchmarks/routes.py [part of a name]

Figures are the general route's time over the special one's, each in a new process.
"""

import collections
import contextlib
import json
import sys
import warnings
from unittest import mock

import common
import numpy as np
from short_cases import CASES, batch
from single_fits import poisson_field

NO_PLAN = (None, np.inf, 0)
PLANS = "core.systems.equations.plans"
FULL_EFFORT = ("runtime.effort._OPTIONS", collections.defaultdict(dict))
CASES = CASES | {
    "lattice squares": lambda: batch("lattice square", 100_000),
    "long": lambda: batch("alpha", 10**6),
    "fit, Poisson field": poisson_field,
}
# The case, the name that is replaced, and its replacement.
ROUTES = {
    "canonical blocks": ("lattice squares", "core.systems.spectral.compression._common_blocks", lambda _: None),
    "missing plots as a correction": (
        "batch, holes",
        "core.systems.spectral.missing_plots.CompleteDesign.of",
        lambda _: None,
    ),
    "tridiagonal form": ("batch, own designs", "batches.routes.has_tridiagonal_form", lambda _: False),
    "V itself for one fit": ("fit, small field", "core.systems.choice.QUICK_ENOUGH", 0),
    "low rank": ("fit, low rank", f"{PLANS}.elimination.low_rank", lambda _: NO_PLAN),
    "kinship by factors": ("fit, kinship and factors", f"{PLANS}.elimination.factored", lambda _: NO_PLAN),
    "grid": ("fit, grid", f"{PLANS}.grid_plans.grid", lambda _: NO_PLAN[:2]),
    "sparse, for a series": ("fit, sparse series", f"{PLANS}.sparse_plans.is_possible", lambda _: False),
    "sparse precision of a field": ("fit, Poisson field", "core.systems.choice.MOST_DENSE_FIELD", np.inf),
    "no effort for a small fit": ("fit, binomial", *FULL_EFFORT),
    "some effort for a large fit": ("fit, bordered", *FULL_EFFORT),
    "some effort for many fits": ("fit_each, fields", "runtime.effort.LEAST_OPTIMISED", 3e5),
    "some effort for a batch": ("batch, holes and means", *FULL_EFFORT),
    "full effort for a long batch": ("long", "runtime.effort.MOST_FITS", np.inf),
}


def seconds(name, is_off):
    import jaxblock as jb

    assert jb.fit and jb.fit_batch  # imports are not timed
    warnings.simplefilter("ignore")
    case, target, replacement = ROUTES[name]
    job = CASES[case]()
    with mock.patch(f"jaxblock.{target}", replacement) if is_off else contextlib.nullcontext():
        first = common.timed(job)[0]
        return first, common.median_time(job, 3 if first < 4 else 1)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        print(json.dumps(seconds(sys.argv[2], sys.argv[3] == "off")))
        sys.exit()
    common.describe_machine()
    print("| route | case | first | warm |\n|---|---|---|---|")
    for name in (each for each in ROUTES if "".join(sys.argv[1:]) in each):
        on, off = (common.result_of(common.start_process(__file__, "--run", name, each)) for each in ("on", "off"))
        print(f"| {name} | {ROUTES[name][0]} | {off[0] / on[0]:.2f} | {off[1] / on[1]:.2f} |", flush=True)
