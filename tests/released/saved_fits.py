"""Each kind of fit that `Fit.save` stores. The data are simulated.

For a new version of the format, pin them with: python -m tests.released.saved_fits
"""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxblock as jb
from jaxblock.analysis.storage.archive import VERSIONS


def trial():
    rng = np.random.default_rng(4)
    block, gen = np.divmod(np.arange(48), 6)
    y = rng.normal(size=8)[block] + 0.4 * gen + rng.normal(size=48)
    table = pd.DataFrame({"block": block, "gen": np.array(list("abcdef"))[gen], "col": gen, "x": rng.normal(size=48)})
    table = table.assign(
        y=np.where(np.arange(48) == 5, np.nan, y), z=y + rng.normal(size=48) + rng.normal(size=8)[block]
    )
    return table.assign(count=rng.poisson(np.exp(1 + y / 3)), score=np.digitize(y, [0, 1, 2]), w=1 + gen % 2)


PEDIGREE = {"id": list(range(8)), "sire": [None] * 4 + [1, 1, 3, 5], "dam": [None] * 4 + [2, 2, 2, 6]}
PEDIGREE = {name: [None if each is None else f"A{each}" for each in values] for name, values in PEDIGREE.items()}
KINSHIP = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(range(8), range(8))))
OPTIONS = {
    "blocks": ("y ~ gen + x + (1|block)", {"weights": "w"}),
    "field": ("y ~ gen", {"residual": "id(block):ar1(col)", "method": "ml"}),
    "traits": ("cbind(y, z) ~ gen + (1|block)", {}),
    "kinship": ("y ~ gen + (1|block)", {"kinship": {"block": KINSHIP}, "hold": {"residual": 1}}),
    "pedigree": ("y ~ gen + (1|animal)", {"pedigree": {"animal": PEDIGREE}}),
    "counts": ("count ~ gen + (1|block)", {"family": "poisson"}),
    "scores": ("score ~ gen + (1|block)", {"family": "ordinal"}),
    "zeros": ("count ~ gen + (1|block)", {"family": "poisson", "hurdle": "~ x"}),
    "curve": (
        "y ~ top * exp(rate * x)",
        {"nonlinear": {"top": "~ gen + (1|block)", "rate": "~ 1"}, "start": {"top": 1, "rate": 0}},
    ),
    "moments": ("y ~ gen + (1|block)", {"method": "henderson3"}),
}


@functools.cache
def fitted(kind):
    formula, options = OPTIONS[kind]
    return jb.fit(formula, trial().assign(animal=lambda d: "A" + d["block"].astype(str)), **options)


KINDS = {kind: functools.partial(fitted, kind) for kind in OPTIONS}


def tables(fit):
    found = {"components": fit.components, "means": fit.means("gen"), "fitted": fit.fitted.to_frame()}
    return found | {"figures": pd.DataFrame({"loglik": [fit.loglik], "aic": [fit.aic]})}


def figures(fit):
    numbers = {name: table.select_dtypes("float") for name, table in tables(fit).items()}
    return {f"{name}: {column}": table[column].tolist() for name, table in numbers.items() for column in table}


if __name__ == "__main__":
    (folder := Path(__file__).parent / f"saved_fits_{VERSIONS[-1]}").mkdir()
    for kind, fit in KINDS.items():
        fit().save(folder / f"{kind}.jbfit")
        (folder / f"{kind}.json").write_text(json.dumps(figures(fit())) + "\n")
