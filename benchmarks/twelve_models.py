"""What a person does in one sitting: twelve ordinary models in a new process, with no cache, in turn with an R process.

python benchmarks/twelve_models.py folder    # it holds the trials below as TSV files, from the R package agridat

The unit R prints the Kenward-Roger means of a simulated alpha design with lmerTest and emmeans.
"""

import json
import sys

import common
import numpy as np
import pandas as pd

ROUNDS = 3
AR1, BY_COUNTY = {"residual": "ar1(col):ar1(row)"}, {"residual": "by(county)"}
MEANS, BLUPS, ANOVA = ("means", "gen"), ("blups", "gen"), ("anova",)
MODELS = [
    ("john.alpha", "yield ~ gen + rep + (1|rep:block)", {}, [MEANS, ANOVA]),
    ("john.alpha", "yield ~ rep + (1|gen) + (1|rep:block)", {}, [BLUPS, ("heritability", "gen")]),
    ("yates.oats", "yield ~ gen * nitro + (1|block/gen)", {"factors": "nitro"}, [ANOVA, ("means", "nitro")]),
    ("yates.oats", "yield ~ gen + nitro + (1 + nitro|block)", {}, [ANOVA, ("blups", "block")]),
    ("cochran.lattice", "y ~ trt + rep + (1|rep:row) + (1|rep:col)", {}, [("means", "trt"), ANOVA]),
    ("gilmour.serpentine", "yield ~ gen + (1|row) + (1|col)", {}, [MEANS]),
    ("gilmour.serpentine", "yield ~ gen", AR1, [MEANS]),
    ("gilmour.serpentine", "yield ~ gen + (1|col)", AR1, [MEANS]),
    ("stroup.nin", "yield ~ (1|gen) + spl2d(col, row)", {}, [BLUPS]),
    ("besag.met", "yield ~ county + (1|gen) + (1|gen:county) + (1|county:rep)", {}, [BLUPS]),
    ("besag.met", "yield ~ county + (1|gen) + (1|gen:county)", BY_COUNTY, [BLUPS]),
    ("besag.met", "yield ~ county + (0 + county|gen)", BY_COUNTY | {"covariance": {"gen": "fa(1)"}}, [BLUPS]),
]


def seconds_of_each(folder):
    from jaxblock import fit

    def analyse(data, formula, options, requests):
        found = fit(formula, data, **options)
        if not found.converged:
            raise SystemExit(f"{formula} did not converge")
        return str(found), [getattr(found, method)(*arguments) for method, *arguments in requests]

    tables = {name: pd.read_table(f"{folder}/{name}.tsv") for name, *_ in MODELS}
    return [common.timed(lambda: analyse(tables[name], *rest))[0] for name, *rest in MODELS]  # noqa: B023


def main(folder):
    common.describe_machine()
    settings = {"JAXBLOCK_CACHE": "off", "PYTHONDONTWRITEBYTECODE": "", "PYTHONWARNINGS": "ignore"}
    rounds = []
    for _ in range(ROUNDS):
        whole, each = common.timed(
            lambda: common.result_of(common.start_process(__file__, folder, "--worker", environment=settings))
        )
        rounds.append([*each, whole, max(each), common.unit_of_r()])
    rounds = np.array(rounds)
    names = [f"{name}: {formula} {options or ''}" for name, formula, options, _ in MODELS]
    table = {"seconds": np.median(rounds, 0), "R": np.median(rounds / rounds[:, -1:], 0)}
    print(pd.DataFrame(table, [*names, "the whole process", "the slowest model", "R"]).round(2).to_string())


if __name__ == "__main__":
    if "--worker" in sys.argv:
        print(json.dumps(seconds_of_each(sys.argv[1])))
    else:
        main(sys.argv[1])
